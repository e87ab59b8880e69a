"""Each mode's heating rate, from its sidebands after cooling and a wait in the dark."""

import functools
from collections.abc import Sequence

import numpy as np

from sbc_lab.analysis.fits import Fit, Series, Value
from sbc_lab.analysis.fits.data import Array
from sbc_lab.calibration import cooled, flops
from sbc_lab.calibration.fitting import Parameters, Unknown, fit_all, refined
from sbc_lab.calibration.step import HOUR, CalibrationFailed, Measured, Step, quality, required
from sbc_lab.lab import Lab
from sbc_lab.lab.config import of_mode
from sbc_lab.scan import Axis, Probe, Scan, Shot
from sbc_lab.scan.sweep import Sweep

_TRIAL_WAITS = (0.0, 0.5e-3, 2e-3, 8e-3)
_LONGEST = 50e-3  # A trap that hardly heats in this time is too quiet for it to matter to cooling.
_QUANTA = 1.5  # What the ion should gain in the longest wait.
_ROUGHEST = 0.25
_SIDES = {"red": -1, "blue": 1}


def _fit(lab: Lab, probe: Probe, spectators: dict[str, Array], series: Sequence[Series]) -> Fit:
    """rate, from the red and the blue excitation by `probe` against the wait.

    The sideband ratio would take the share of the ion that was never cooled for a higher rate, so
    that share is fitted too.
    """
    apparatus, mode = lab.apparatus, probe.mode
    own, (asked, _, time) = apparatus.alone(mode), probe.settings(apparatus)
    carrier = flops.couplings(apparatus, 0, mode, {**spectators, mode: np.ones(1)})

    @functools.lru_cache(maxsize=64)
    def line(order: int, nbar: float, tail: float) -> flops.Couplings:
        motion = {**spectators, mode: cooled.populations(nbar, tail, own.initial_nbar)}
        return flops.couplings(apparatus, order, mode, motion)

    def model(order: int, p: Parameters, waits: Array) -> Array:
        nbars = np.clip(p["nbar"] + p["rate"] * waits, -0.3, 100)
        pulse = own.mode_frequency, p["rabi"], np.array([time])
        lines = (line(order, nbar, p["tail"]) for nbar in nbars)
        return np.concatenate([flops.sideband_flop(one, carrier, *pulse, p) for one in lines])

    longest = max(float(series[0].x.max()), 1e-6)
    unknowns = {
        "rate": Unknown(1 / longest),
        "rabi": Unknown(asked, 0, known_to=0.025 * asked),
        **cooled.UNKNOWNS,
        "tail": cooled.UNKNOWNS["tail"]._replace(known_to=0.07),
        **flops.imperfections(lab),
    }
    starts = [{"rate": quanta / longest} for quanta in np.geomspace(0.1, 30, 6)]
    return fit_all([functools.partial(model, k) for k in _SIDES.values()], series, unknowns, starts)


def _rate(fit: Fit, mode: str) -> dict[str, Value]:
    """What to record of such a fit."""
    value, error = required(fit, f"The heating rate of the mode {mode}").values["rate"]
    return {of_mode("heating_rate", mode): Value(max(value, 0.0), error)}


def from_sweep(lab: Lab, sweep: Sweep) -> Measured:
    """The rate from a scan of one's own choosing, of both sidebands against the wait."""
    blue = sweep.shots_at(0.0)["blue"]
    assert isinstance(blue.probe, Probe)
    series = [sweep.series(colour) for colour in _SIDES]
    fit = _fit(lab, blue.probe, cooled.spectators(lab, blue.schedule), series)
    values = _rate(fit, blue.probe.mode)
    if (error := fit.values["rate"].error) > _ROUGHEST * (abs(fit.values["rate"].value) + 10):
        raise CalibrationFailed(f"The heating rate is only known to ±{error:.2g} quanta/s")
    return Measured(values, quality(fit))


class HeatingRate(Step):
    """A few shots give the wait in which the ion gains a quantum, and the rest are spent there."""

    name = "heating"
    records = {"heating_rate": 0.3}
    needs = ("eta",)
    max_age = 24 * HOUR
    shots = 150

    def measure(self, scan: Scan, shots: int) -> Measured:
        values: dict[str, Value] = {}
        spectators = cooled.spectators(scan.lab, cooled.schedule(scan.lab))
        for mode in flops.visible_modes(scan.lab):
            fit = self._of_mode(scan, mode, spectators, shots)
            values |= _rate(fit, mode)
        return Measured(values, quality(fit))

    def _of_mode(self, scan: Scan, mode: str, spectators: dict[str, Array], shots: int) -> Fit:
        lab, schedule = scan.lab, cooled.schedule(scan.lab)
        probes = {colour: cooled.probe(lab, mode, order) for colour, order in _SIDES.items()}

        def measure(name: str, waits: list[float], shots: int) -> Sweep:
            return scan.measure(
                Axis("Wait", "s"),
                waits,
                lambda wait: {colour: Shot(schedule, one, wait) for colour, one in probes.items()},
                shots,
                name=of_mode(name, mode),
            )

        fit = functools.partial(_fit, lab, probes["blue"], spectators)
        trial = measure("search", list(_TRIAL_WAITS), 60)
        rough = required(fit([trial.series(colour) for colour in _SIDES]), "The heating rate")
        wait = _QUANTA / max(rough.values["rate"].value, _QUANTA / _LONGEST)
        return refined(
            lambda shots: [measure("heating", [0.0, wait / 2, wait], shots)],
            fit,
            lambda fit: self.shortfall("heating_rate", fit.values["rate"]),
            shots,
            {"rate": "1/s", "nbar": ""},
            # A quiet trap's shots are long, and its rate matters little.
            most=1 if wait > _LONGEST / 2 else 5,
        )
