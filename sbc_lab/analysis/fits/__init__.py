"""Likelihood fits, each model with its own starting guess.

A fit never raises on poor data: it returns a `Fit` without values, and the reason.
"""

from collections.abc import Callable

from sbc_lab.analysis.fits.data import Bound, Fit, Series, Value, binomial_error
from sbc_lab.analysis.fits.engine import fit_model
from sbc_lab.analysis.fits.flop import flop
from sbc_lab.analysis.fits.fock import fock, tail
from sbc_lab.analysis.fits.heating import heating
from sbc_lab.analysis.fits.lorentzian import dip, peak
from sbc_lab.analysis.fits.ramsey import ramsey
from sbc_lab.analysis.fits.repumper import light_shift, power
from sbc_lab.analysis.fits.sidebands import ratio, sidebands
from sbc_lab.analysis.fits.threshold import threshold
from sbc_lab.analysis.fits.trends import exponential, line

KINDS: dict[str, Callable[..., Fit]] = {
    "peak": peak,
    "dip": dip,
    "flop": flop,
    "sidebands": sidebands,
    "ratio": ratio,
    "light-shift": light_shift,
    "power": power,
    "cooling-curve": exponential,
    "line": line,
    "tail": tail,
    "fock": fock,
    "ramsey": ramsey,
    "heating": heating,
}
"""The fits that take `Series`, by the name that result files and ``sbc-lab fit`` use."""

__all__ = [
    "KINDS",
    "Bound",
    "Fit",
    "Series",
    "Value",
    "binomial_error",
    "dip",
    "exponential",
    "fit_model",
    "flop",
    "fock",
    "heating",
    "light_shift",
    "line",
    "peak",
    "power",
    "ramsey",
    "ratio",
    "sidebands",
    "tail",
    "threshold",
]
