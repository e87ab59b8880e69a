"""Finding a carrier or a sideband of the Doppler-cooled ion."""

from dataclasses import replace

import numpy as np

import sim
from sbc_lab.analysis.fits import Fit, fit_model
from sbc_lab.calibration.step import (
    around,
    doppler_motion,
    required,
    thermal_probe,
    widening,
    widest_line,
)
from sbc_lab.scan import Axis, Scan, Shot

_DETUNING = Axis("Detuning", "Hz")
_COARSE_WIDTH, FINE_WIDTH = 40e3, 7e3


def _peak(
    scan: Scan,
    name: str,
    line: str,
    order: int,
    centre: float,
    span: float,
    width: float,
    shots: int,
) -> Fit:
    def shots_at(detuning: float) -> dict[str, Shot]:
        # Pumping would empty the very state that the pumping line starts from.
        probe = thermal_probe(scan.lab, order, width, detuning, line)
        return {"": Shot(probe=probe, pump=line != "line_pumping")}

    points = around(centre, span, width / 4.5)
    sweep = scan.measure(_DETUNING, points, shots_at, shots, name=name, fit="peak")
    rough = sweep.fit()
    if not rough.determined:
        return rough
    # A Lorentzian finds the line; the pulse's own line shape pins it down with honest errors.
    rabi, _, time = thermal_probe(scan.lab, order, width, 0.0, line).settings(scan.lab.apparatus)
    apparatus = replace(scan.lab.apparatus, probe_rabi=rabi)
    motion = doppler_motion(apparatus)
    offsets = np.linspace(0, 8 * width, 400)
    shape = sim.excitation(apparatus, motion, order, time=time, detuning=offsets, noise=False)

    def model(
        x: np.ndarray, centre: float, height: float, offset: float, stretch: float
    ) -> np.ndarray:
        return offset + height * np.interp(np.abs(x - centre) / stretch, offsets, shape / shape[0])

    start = {"centre": rough.values["centre"].value, "height": sweep.y[""].max(), "offset": 0.02}
    limits = {"height": (0, 1), "offset": (0, 1), "stretch": (0.5, 4)}
    fit = fit_model(model, sweep.series(""), start | {"stretch": 1.0}, limits)
    sweep.show(fit)
    return fit


def search(scan: Scan, name: str, line: str, order: int, shots: int) -> Fit:
    """A broad line, in a window that grows until it would reach the next sideband."""
    mode = scan.lab.values["mode_frequency"]
    width = min(_COARSE_WIDTH, mode / 10, widest_line(scan.lab, order))
    for span in widening(1.3 * width, mode / 2):
        fit = _peak(scan, f"{name}_search", line, order, 0.0, span, width, shots)
        # A side lobe of a line outside the window is a peak too, but a low one.
        if fit.determined and fit.values["height"].value > 0.2:
            break
    return required(fit, f"The {name} line, within ±{mode / 2e3:.0f} kHz,")


def locate(scan: Scan, name: str, order: int, known: bool, shots: int) -> Fit:
    """A narrow line on the cooling transition: where it was, or else after a search."""

    def narrow(centre: float, span: float) -> Fit:
        return _peak(scan, name, "line_cooling", order, centre, span, FINE_WIDTH, shots)

    if known:
        fit = narrow(0.0, 1.1 * FINE_WIDTH)
        if fit.determined and fit.values["height"].value > 0.3:
            return fit
    centre, error = search(scan, name, "line_cooling", order, shots).values["centre"]
    return required(narrow(centre, 1.1 * FINE_WIDTH + 2 * error), f"The {name} line")
