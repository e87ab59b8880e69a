"""The 854's resonance and α from how fast it empties D5/2.

A shot shelves the ion on the carrier, gives it a weak 854 pulse, and detects what is left:
floor + shelved · exp(−rate · time).
"""

import math
from collections.abc import Callable, Mapping
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

import sim
from sbc_lab.analysis import fits
from sbc_lab.analysis.fits.data import Array
from sbc_lab.calibration.step import (
    HOUR,
    Measured,
    Step,
    around,
    assuming,
    quality,
    required,
    thermal_probe,
    widening,
)
from sbc_lab.lab import Lab
from sbc_lab.scan import Axis, Scan, Shot

Pulses = Callable[[float], Mapping[str, tuple[float, float]]]

HALF_WIDTH = sim.LINEWIDTH_854 / 2
# The e-folds that tell most about the rate, and enough of them to leave only the floor.
BEST_DECAY, FULL_DECAY = 1.3, 12.0
_RABI = 0.66e6  # A quench of some 10 µs: long beside an AOM's rise, short beside a shot.
_SET_POINT = Axis("EOM frequency", "Hz")


def shelve_and_quench(lab: Lab, set_point: float, power: float, time: float) -> Shot:
    """One shot of this measurement."""
    probe = thermal_probe(lab, 0, lab.config.laser_729.probe_rabi, 0.0, "line_cooling")
    detuning = set_point - lab.values["resonance_854"]
    return Shot(probe=probe, detuning_854=detuning, quench=(power, time))


def lifetime(lab: Lab, power: float, detuning: float) -> float:
    """Of D5/2, by the present values."""
    return 1 / float(sim.quench_rate(lab.rabi_854(power), detuning))


def within_eom_range(lab: Lab, set_points: ArrayLike) -> Array:
    """`set_points`, moved in to where the EOM may go."""
    pdh = lab.config.pdh
    return np.clip(np.asarray(set_points, float), pdh.min_frequency + 1, pdh.max_frequency - 1)


def _left(x: Array, resonance: float, alpha: float, shelved: float, floor: float) -> Array:
    set_point, power, time = x.T
    rate = sim.quench_rate(alpha * np.sqrt(power), set_point - resonance)
    return floor + shelved * np.exp(-rate * time)


def _measure(scan: Scan, name: str, set_points: Array, pulses: Pulses, shots: int) -> fits.Fit:
    """`pulses` gives the labelled (power, time) of each set-point."""
    lab = scan.lab
    sweep = scan.measure(
        _SET_POINT,
        set_points,
        lambda x: {k: shelve_and_quench(lab, x, *pulse) for k, pulse in pulses(x).items()},
        shots,
        name=name,
    )
    rows = {k: np.array([(x, *pulses(x)[k]) for x in set_points]) for k in sweep.y}
    series = fits.Series(np.vstack(list(rows.values())), np.hstack(list(sweep.y.values())), shots)
    trials = product(
        np.linspace(set_points.min(), set_points.max(), 25),
        lab.values["alpha_854"] * np.geomspace(0.2, 5, 15),
    )
    top = float(series.y.max())
    resonance, alpha = min(
        trials, key=lambda p: np.sum((_left(series.x, p[0], p[1], top, 0) - series.y) ** 2)
    )
    start = {"resonance": resonance, "alpha": alpha, "shelved": top, "floor": 0.005}
    limits = {"alpha": (alpha / 10, alpha * 10), "shelved": (0, 1), "floor": (0, 1)}
    fit = fits.fit_model(_left, series, start, limits)
    if fit.determined:
        alpha_found, shelved = fit.values["alpha"], fit.values["shelved"]
        if shelved.value < 5 * shelved.error or alpha_found.error > alpha_found.value / 4:
            fit = fits.Fit(reason="the 729 does not shelve the ion, or the 854 does not quench it")
        elif not set_points.min() < fit.values["resonance"].value < set_points.max():
            fit = fits.Fit(reason="the resonance is outside the scan")
    for label, x in rows.items():
        order = np.argsort(x[:, 0])
        sweep.draw(label, x[order, 0], fit.curve(x[order]))
    scan.results.publish(sweep.scope, fit)
    return fit


def _weak_power(lab: Lab) -> float:
    laser = lab.config.laser_854
    return min(max(lab.power_854(_RABI), laser.min_power), laser.max_power / 4)


def _search(scan: Scan, shots: int) -> fits.Fit:
    lab = scan.lab
    power = _weak_power(lab)
    unit = lifetime(lab, power, 0.0)
    pulses = {"none": (power, 0.0), "short": (power, 1.5 * unit), "long": (4 * power, 2 * unit)}
    for span in widening(3 * HALF_WIDTH, 10 * HALF_WIDTH):
        points = around(lab.values["resonance_854"], span, HALF_WIDTH)
        fit = _measure(
            scan, "search", np.unique(within_eom_range(lab, points)), lambda _: pulses, shots
        )
        if fit.determined:
            break
    return required(fit, "The 854 resonance")


def _refine(scan: Scan, shots: int) -> fits.Fit:
    """On the line's two flanks, where the rate says most about the resonance, and on its top."""
    lab = scan.lab
    centre, power = lab.values["resonance_854"], _weak_power(lab)
    offsets = HALF_WIDTH * np.array([-1.2, -1.1, -1, -0.9, 0, 0.9, 1, 1.1, 1.2])

    def pulses(set_point: float) -> dict[str, tuple[float, float]]:
        detuning = set_point - centre
        decays = {
            f"power_{k}": (k * power, BEST_DECAY * lifetime(lab, k * power, detuning))
            for k in (1, 2, 4)
        }
        on_top = abs(detuning) < HALF_WIDTH / 2
        return decays | {"reference": (power, on_top * FULL_DECAY * lifetime(lab, power, 0.0))}

    return _measure(scan, "flanks", within_eom_range(lab, centre + offsets), pulses, shots)


def _believed(fit: fits.Fit) -> dict[str, float]:
    """A fit's resonance and α, for `assuming`."""
    return {f"{name}_854": fit.values[name].value for name in ("resonance", "alpha")}


def _is_near(lab: Lab, values: Mapping[str, float]) -> bool:
    """Whether settings chosen for the lab's present values suit `values` as well."""
    ratio = values["alpha_854"] / lab.values["alpha_854"]
    shift = values["resonance_854"] - lab.values["resonance_854"]
    return abs(shift) < HALF_WIDTH / 2 and abs(math.log(ratio)) < 0.2


def recentred(lab: Lab, suffix: str, measure: Callable[[], Measured]) -> Measured:
    """`measure`, and once more round its result if that is far from what it was planned for."""
    measured = measure()
    found = {name.removesuffix(suffix): value.value for name, value in measured.values.items()}
    if _is_near(lab, found):
        return measured
    with assuming(lab, found):
        return measure()


class QuenchRate(Step):
    """The quick route to the resonance and α."""

    name = "quench"
    records = {"resonance_854": 1e6, "alpha_854": 0.04}
    needs = ("carrier",)
    follows = ("curve_854",)
    max_age = HOUR
    shots = 150
    thorough = 4

    def measure(self, scan: Scan, shots: int) -> Measured:
        lab = scan.lab
        fit = _refine(scan, shots) if "resonance_854" in lab.used else fits.Fit()
        if not (fit.determined and _is_near(lab, _believed(fit))):
            with assuming(lab, _believed(_search(scan, max(shots // 4, 20)))):
                fit = required(_refine(scan, shots), "The 854 resonance")
        values = {f"{name}_854": fit.values[name] for name in ("resonance", "alpha")}
        return Measured(values, quality(fit))
