"""The 854's resonance and α from how fast it empties D5/2.

A shot shelves the ion on the carrier, gives it a weak 854 pulse, and detects what is left:
floor + shelved · exp(−rate · time).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

import sim
from sbc_lab.analysis import fits
from sbc_lab.analysis.fits.data import Array
from sbc_lab.calibration import flops
from sbc_lab.calibration.fitting import refined
from sbc_lab.calibration.step import (
    HOUR,
    Measured,
    Step,
    around,
    assuming,
    known,
    quality,
    required,
    widening,
)
from sbc_lab.lab import Lab
from sbc_lab.scan import Axis, Probe, Scan, Shot
from sbc_lab.scan.sweep import Sweep

Pulses = Callable[[float], Mapping[str, tuple[float, float]]]

HALF_WIDTH = sim.LINEWIDTH_854 / 2
# The e-folds that tell most about the rate, and enough of them to leave only the floor.
BEST_DECAY, FULL_DECAY = 1.3, 12.0
_RABI = 0.66e6  # A quench of some 10 µs: long beside an AOM's rise, short beside a shot.
_POWER_ERROR = 0.2  # Of lab.toml's guess.
_UNITS = {"resonance": "Hz", "alpha": "Hz/√W"}
_SET_POINT = Axis("EOM frequency", "Hz")


@lru_cache(maxsize=2)
def _shelving(apparatus: sim.Apparatus) -> Probe:
    """About a π pulse on the Doppler-cooled carrier."""
    return Probe(time=0.46 / (apparatus.probe_rabi * flops.couplings(apparatus).rms))


def shelve_and_quench(lab: Lab, set_point: float, power: float, time: float) -> Shot:
    """One shot of this measurement."""
    probe = _shelving(lab.apparatus)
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


def _sweep(scan: Scan, name: str, set_points: Array, pulses: Pulses, shots: int) -> Sweep:
    """`pulses` gives the labelled (power, time) of each set-point."""
    return scan.measure(
        _SET_POINT,
        set_points,
        lambda x: {k: shelve_and_quench(scan.lab, x, *pulse) for k, pulse in pulses(x).items()},
        shots,
        name=name,
    )


def _fit(lab: Lab, pulses: Pulses, measured: Sequence[fits.Series]) -> fits.Fit:
    set_points, labels = measured[0].x, list(pulses(measured[0].x[0]))

    def rows(label: str, set_points: Array) -> Array:
        return np.array([(x, *pulses(x)[label]) for x in set_points])

    series = fits.Series(
        np.vstack([rows(label, set_points) for label in labels]),
        np.hstack([one.y for one in measured]),
        np.hstack([np.asarray(one.shots) for one in measured]),
    )
    trials = product(
        np.linspace(set_points.min(), set_points.max(), 13),
        lab.values["alpha_854"] * np.geomspace(0.2, 5, 11),
    )
    top = float(series.y.max())
    resonance, alpha = min(
        trials, key=lambda p: np.sum((_left(series.x, p[0], p[1], top, 0) - series.y) ** 2)
    )
    start = {"resonance": resonance, "alpha": alpha, "shelved": top, "floor": 0.005}
    limits = {"alpha": (alpha / 10, alpha * 10), "shelved": (0, 1), "floor": (0, 1)}
    fit = _quenched(fits.fit_model(_left, series, start, limits))
    if fit.determined and not set_points.min() < fit.values["resonance"].value < set_points.max():
        return fits.Fit(reason="the resonance is outside the scan")

    def curve(label: str, x: Array) -> Array:
        return np.interp(x, set_points, fit.curve(rows(label, set_points)))

    return replace(fit, curves=tuple(partial(curve, label) for label in labels))


def _quenched(fit: fits.Fit) -> fits.Fit:
    """`fit`, if there was a decay to fit."""
    if fit.determined:
        alpha, shelved = fit.values["alpha"], fit.values["shelved"]
        if shelved.value < 5 * shelved.error or alpha.error > alpha.value / 4:
            return fits.Fit(reason="the 729 does not shelve the ion, or the 854 does not quench it")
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
        points = np.unique(
            within_eom_range(lab, around(lab.values["resonance_854"], span, HALF_WIDTH))
        )
        sweep = _sweep(scan, "search", points, lambda _: pulses, shots)
        fit = _fit(lab, lambda _: pulses, [sweep.series(label) for label in pulses])
        scan.results.publish(sweep.scope, fit)
        if fit.determined:
            break
    return required(fit, "The 854 resonance")


def _refine(scan: Scan, shots: int, shortfall: Callable[[fits.Fit], float]) -> fits.Fit:
    """On the line's two flanks, where the rate says most about the resonance, and on its top."""
    lab = scan.lab
    centre, power = lab.values["resonance_854"], _weak_power(lab)
    offsets = HALF_WIDTH * np.array([-1.15, -0.9, 0, 0.9, 1.15])

    def pulses(set_point: float) -> dict[str, tuple[float, float]]:
        detuning = set_point - centre
        decays = {
            f"power_{k}": (k * power, BEST_DECAY * lifetime(lab, k * power, detuning))
            for k in (1, 2, 4)
        }
        on_top = abs(detuning) < HALF_WIDTH / 2
        return decays | {"reference": (power, on_top * FULL_DECAY * lifetime(lab, power, 0.0))}

    set_points = np.unique(within_eom_range(lab, centre + offsets))
    return refined(
        lambda shots: [_sweep(scan, "flanks", set_points, pulses, shots)],
        partial(_fit, lab, pulses),
        shortfall,
        shots,
        _UNITS,
        most=1.45,
    )


def _at_fixed_detuning(scan: Scan, shots: int, shortfall: Callable[[fits.Fit], float]) -> fits.Fit:
    """Without an EOM the 854 is taken to be on resonance, and α takes up what it is not."""
    lab = scan.lab
    resonance, power, guess = lab.values["resonance_854"], _weak_power(lab), lab.values["alpha_854"]

    def left(times: Array, alpha: float, shelved: float, floor: float) -> Array:
        return floor + shelved * np.exp(-sim.quench_rate(alpha * math.sqrt(power), 0.0) * times)

    def measure(name: str, times: Array, shots: int) -> Sweep:
        def shot(time: float) -> dict[str, Shot]:
            return {"": shelve_and_quench(lab, resonance, power, time)}

        return scan.measure(Axis("854 pulse", "s"), times, shot, shots, name=name)

    def fit(series: Sequence[fits.Series]) -> fits.Fit:
        x, y = series[0].x, series[0].y
        trials = guess * np.geomspace(0.15, 7, 21)
        alpha = min(trials, key=lambda alpha: np.sum((left(x, alpha, y.max(), 0) - y) ** 2))
        start = {"alpha": alpha, "shelved": y.max(), "floor": 0.005}
        limits = {"alpha": (alpha / 10, alpha * 10), "shelved": (0, 1), "floor": (0, 1)}
        return _quenched(fits.fit_model(left, series[0], start, limits))

    unit = lifetime(lab, power, 0.0)
    search = measure(
        "search", unit * np.array([0, *np.geomspace(0.05, 40, 8)]), max(shots // 3, 20)
    )
    rough = required(fit([search.series("")]), "The 854's quench rate").values["alpha"].value
    decays = np.array([0, 0.05, *BEST_DECAY * np.array([0.7, 1, 1.3, 1.7]), FULL_DECAY])
    times = decays * unit * (guess / rough) ** 2
    return refined(lambda n: [measure("decay", times, n)], fit, shortfall, 2 * shots, _UNITS)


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
    shots = 230

    def measure(self, scan: Scan, shots: int) -> Measured:
        lab = scan.lab
        names = {name.removesuffix("_854"): name for name in self.quantities(lab)}

        def shortfall(fit: fits.Fit) -> float:
            return max(self.shortfall(name, fit.values[short]) for short, name in names.items())

        if "resonance" not in names:
            fit = required(_at_fixed_detuning(scan, shots, shortfall), "The 854's quench rate")
        else:
            fit = _refine(scan, shots, shortfall) if "resonance_854" in lab.used else fits.Fit()
            if not (fit.determined and _is_near(lab, _believed(fit))):
                with assuming(lab, _believed(_search(scan, max(shots // 7, 20)))):
                    fit = required(_refine(scan, shots, shortfall), "The 854 resonance")
        values = {name: fit.values[short] for short, name in names.items()}
        # α is per watt, and only a meter knows watts.
        peak, error = known(lab, "peak_power_854", _POWER_ERROR)
        inherited = {"alpha_854": values["alpha_854"].value * error / peak / 2}
        return Measured(values, quality(fit), inherited=inherited)
