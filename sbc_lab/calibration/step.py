"""What a calibration step is, and the tools that steps share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import sim
from sbc_lab.analysis.fits import Fit, Value
from sbc_lab.errors import LabError
from sbc_lab.lab import Lab
from sbc_lab.lab.quantities import QUANTITIES, Quantity
from sbc_lab.scan import Probe, Scan

HOUR = 3600.0
_WIDTH_BY_TIME = 0.85  # The full width of a π pulse's line, times its length.


class CalibrationFailed(LabError):
    """A measurement gave no value that may be recorded."""


@dataclass(frozen=True)
class Measured:
    """Values by their calibrated names, and how good the fit behind them was."""

    values: Mapping[str, Value]
    quality: Mapping[str, float]


class Step:
    """One calibration. The experiment of the same name in repository/ runs it.

    `records` gives each number's tolerance: a check passes within it. A number that
    `sbc_lab.lab.quantities` does not list is described in `own`. The step cannot be measured
    before those that it `needs`, and goes stale when one that it `follows` changes. After `max_age`
    it is checked with `shots`. Checks are held against the first value, so that one takes
    `thorough` times as many.
    """

    name: ClassVar[str]
    records: ClassVar[Mapping[str, float]]
    own: ClassVar[Mapping[str, Quantity]] = {}
    needs: ClassVar[tuple[str, ...]] = ()
    follows: ClassVar[tuple[str, ...]] = ()
    max_age: ClassVar[float]
    shots: ClassVar[int]
    thorough: ClassVar[int] = 1

    def measure(self, scan: Scan, shots: int) -> Measured:
        """Measure and fit, starting where the value was last. It records nothing."""
        raise NotImplementedError

    def quantity(self, name: str) -> Quantity:
        """The description of a number that this step records."""
        return self.own.get(name) or QUANTITIES[name]


def required(fit: Fit, what: str) -> Fit:
    """`fit`, if it is determined."""
    if not fit.determined:
        raise CalibrationFailed(f"{what} is {fit.verdict}")
    return fit


def quality(fit: Fit) -> dict[str, float]:
    """The figures of merit that a record keeps."""
    figures = {"chi2": fit.chi2, "dof": float(fit.dof), "p_value": fit.p_value}
    return {name: value for name, value in figures.items() if math.isfinite(value)}


def widening(span: float, limit: float) -> Iterator[float]:
    """`span`, doubled again and again until it is `limit`."""
    while span < limit:
        yield span
        span *= 2
    yield limit


def around(centre: float, span: float, step: float) -> np.ndarray:
    """Points from `span` below `centre` to `span` above it, at most `step` apart."""
    return centre + np.linspace(-span, span, 2 * math.ceil(span / step - 1e-9) + 1)


def doppler_motion(apparatus: sim.Apparatus) -> np.ndarray:
    """The Fock populations after Doppler cooling, as far as they matter to a line."""
    return sim.thermal(apparatus.initial_nbar, sim.cutoff(apparatus.initial_nbar, 1e-3) + 2)


def thermal_coupling(apparatus: sim.Apparatus, order: int) -> float:
    """The rms coupling of a Doppler-cooled ion on the blue side of `order`."""
    motion = doppler_motion(apparatus)
    return math.sqrt(motion @ sim.coupling(apparatus.eta_729, abs(order), len(motion)) ** 2)


def widest_line(lab: Lab, order: int) -> float:
    """The width at which `thermal_probe` is down to two thirds of a π pulse."""
    return 3 * _WIDTH_BY_TIME * lab.apparatus.probe_rabi * thermal_coupling(lab.apparatus, order)


def thermal_probe(lab: Lab, order: int, width: float, detuning: float, line: str) -> Probe:
    """The pulse that excites a Doppler-cooled ion best, for a line about `width` wide."""
    apparatus = lab.apparatus
    time = _WIDTH_BY_TIME / width
    rabi = min(0.5 / (time * thermal_coupling(apparatus, order)), apparatus.probe_rabi)
    return Probe(order, detuning, rabi, time, line)


@contextmanager
def assuming(lab: Lab, values: Mapping[str, float]) -> Iterator[None]:
    """Play shots as if `values` had been calibrated."""
    before = lab.values
    lab.values = before | dict(values)
    try:
        yield
    finally:
        lab.values = before
