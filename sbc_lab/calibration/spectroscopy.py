"""Finding the lines of a Doppler-cooled ion, telling them apart, and locating one precisely."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sbc_lab.analysis.fits import Fit, Series, fit_model
from sbc_lab.analysis.fits.data import Array
from sbc_lab.calibration import flops
from sbc_lab.calibration.fitting import refined
from sbc_lab.calibration.step import CalibrationFailed
from sbc_lab.scan import Axis, Probe, Scan, Shot
from sbc_lab.scan.sweep import Sweep
from sbc_lab.units import show

FINE_WIDTH = 7e3
WIDTH_BY_TIME = 0.85  # The full width of a π pulse's line, times its length.
_DETUNING = Axis("Detuning", "Hz")
_QUICK_SHOTS = 35
_PI = 0.42  # Rabi periods, by the rms coupling, that excite a Doppler-cooled ion about best.
_VISIBLE = 0.2  # The least excitation of a line in a survey, as a share of the most possible.
# Rabi periods of a weak pulse, by the coupling that is expected, until it excites enough.
_AREAS, _ENOUGH = 0.12 * 1.4 ** np.arange(8), 0.28
_DECISIVE, _MOST_SHOTS = 3.0, 6000
_ACROSS = np.array([-1.25, -0.62, -0.4, 0.0, 0.4, 0.62, 1.25])  # In line widths.
_ZOOM, _MOST_MISSES = 4.5, 4


@dataclass(frozen=True)
class Spectrum:
    """The 729 round a Zeeman line. Every place is a detuning from where `line` is believed to be.

    `coupling` is the rms Rabi frequency of what is looked for, over the one that is asked for.
    The line's carrier is `gain` times as strong as the lab believes. `stark` gives the Stark shift
    at a Rabi frequency; pulses follow that, so places do not. `pump` is each `Shot`'s.
    """

    scan: Scan
    line: str
    coupling: float
    pump: float = True
    gain: float = 1.0
    stark: Callable[[float], float] = lambda rabi: 0.0

    @property
    def _most(self) -> float:
        """Without pumping, half the shots start in the other ground state."""
        return 1.0 if self.pump else 0.5

    @property
    def _few(self) -> int:
        return round(_QUICK_SHOTS / self._most)

    @property
    def _strongest(self) -> float:
        lab = self.scan.lab
        return min(flops.strongest(lab), lab.values["mode_frequency"] / (4 * self.gain))

    @property
    def widest(self) -> float:
        """The widest line that the 729 is strong enough to make."""
        return 2.5 * WIDTH_BY_TIME * self._strongest * self.coupling

    def rabi(self, width: float) -> float:
        """What to ask for, for a π pulse whose line is `width` wide."""
        return min(_PI * width / (WIDTH_BY_TIME * self.coupling), self._strongest)

    def _excite(
        self, name: str, places: ArrayLike, rabi: float, time: float, shots: int, fit: str = ""
    ) -> Sweep:
        shift = self.stark(rabi)

        def shots_at(place: float) -> dict[str, Shot]:
            return {"": Shot(probe=Probe(0, place + shift, rabi, time, self.line), pump=self.pump)}

        return self.scan.measure(_DETUNING, places, shots_at, shots, name=name, fit=fit or None)

    def reachable(self, places: ArrayLike) -> Array:
        """Those of `places` that are within the AOM's frequency limits."""
        lab, found = self.scan.lab, np.asarray(places, dtype=float)
        laser = lab.config.laser_729
        tones = laser.centre + (lab.values[self.line] + found) / (laser.sign * laser.passes)
        return found[(tones > laser.min_frequency + 50e3) & (tones < laser.max_frequency - 50e3)]

    def survey(self, name: str, places: ArrayLike, width: float) -> dict[float, float]:
        """The excitation at `places` by π pulses of that `width`; 1 is the most possible."""
        if not len(places := self.reachable(places)):
            return {}
        sweep = self._excite(name, places, self.rabi(width), WIDTH_BY_TIME / width, self._few)
        return dict(zip(sweep.x, sweep.y[""] / self._most, strict=True))

    def weakly(
        self, name: str, places: Sequence[float], width: float
    ) -> tuple[Sweep, float, float]:
        """A pulse too weak to overshoot on any of `places`: its sweep, Rabi frequency and time.

        Only then is the stronger line the more excited one.
        """
        for area in _AREAS:
            rabi = min(area * width / (WIDTH_BY_TIME * self.coupling), self._strongest)
            time = area / (rabi * self.coupling)
            sweep = self._excite(name, places, rabi, time, round(50 / self._most))
            if sweep.y[""].max() / self._most >= _ENOUGH:
                return sweep, rabi, time
        raise CalibrationFailed(
            f"A pulse of {2 * area:.1f} π by lab.toml excites at most {sweep.y[''].max():.2f}, so "
            "the 729 is far weaker than laser_729.peak_rabi says, or off its line"
        )

    def strongest(
        self, name: str, places: Sequence[float], width: float, keep: int = 1
    ) -> dict[float, float]:
        """The `keep` strongest of the lines at `places`, each with its measured coupling.

        Shots go to those whose rank is still open, until it is clear beyond chance.
        """
        sweep, rabi, time = self.weakly(name, places, width)
        shots = np.full(len(places), sweep.shots)
        excited = sweep.y[""] * shots
        while True:
            share = (excited + 0.5) / (shots + 1)
            variance = share * (1 - share) / shots
            ranked = np.argsort(-share)
            open_ranks = {
                index
                for a in ranked[:keep]
                for b in ranked[keep:]
                if share[a] - share[b] < _DECISIVE * math.sqrt(variance[a] + variance[b])
                for index in (a, b)
            } | {index for index in ranked[:keep] if shots[index] < 150}
            if not (again := sorted(open_ranks)):
                break
            if shots[again].min() > _MOST_SHOTS:
                where = " and ".join(show(places[index], "Hz", 4) for index in again)
                raise CalibrationFailed(
                    f"The lines at detunings of {where} are equally strong, so they cannot be told "
                    "apart. The ion may be too hot: check the Doppler cooling"
                )
            more = max(int(0.7 * shots[again].min()), 120)
            sweep = self._excite(name, np.array(places)[again], rabi, time, more)
            excited[again] += sweep.y[""] * more
            shots[again] += more
        turned = np.arcsin(np.sqrt(np.minimum(share / self._most, 1)))
        return {places[i]: float(turned[i]) / (math.pi * rabi * time) for i in ranked[:keep]}

    def _look(self, name: str, centre: float, seen: float, width: float, shots: int) -> Sweep:
        places = centre + seen * _ACROSS
        return self._excite(name, places, self.rabi(width), WIDTH_BY_TIME / width, shots, "peak")

    def _centre(self, series: Series) -> Fit:
        """Both flanks are measured alike, so any symmetric shape gives the right centre."""
        middle, seen = float(series.x.mean()), float(np.ptp(series.x) / np.ptp(_ACROSS))

        def line(x: Array, centre: float, width: float, height: float, offset: float) -> Array:
            return np.asarray(offset + height * 0.5 ** ((2 * (x - centre) / width) ** 2))

        centroid = float(np.average(series.x, weights=series.y**2 + 1e-9))
        start = {"centre": centroid, "width": seen, "height": series.y.max(), "offset": 0.02}
        limits = {"width": (seen / 2, 4 * seen), "height": (0, 1), "offset": (0, 0.2 * self._most)}
        fit = fit_model(line, series, start, limits)
        if not fit.determined:
            return fit
        centre, error = fit.values["centre"]
        if fit.values["height"].value < _VISIBLE * self._most:
            return Fit(reason="the data are flat: no line stands out of the noise")
        if abs(centre - middle) > 0.7 * seen or error > seen / 4:
            return Fit(reason="the line is not inside the scan")
        return fit

    def glance(self, name: str, centre: float, width: float) -> Fit:
        """The centre and width of the line within `width` of `centre`, from a few shots."""
        return self._centre(self._look(name, centre, width, width, self._few).series(""))

    def locate(
        self, name: str, centre: float, width: float, finest: float, goal: float, shots: int
    ) -> tuple[Fit, float]:
        """The line within `width` of `centre`, and the Rabi frequency that it was found with.

        The pulses get longer until the line is `finest` wide, or the laser's noise keeps it
        wider. Then its flanks are measured until the error is `goal`, or a fiftieth of its width.
        """
        misses = 0
        while True:
            fit = self.glance(f"{name}_zoom", centre, width)
            if fit.determined:
                centre, seen = fit.values["centre"].value, fit.values["width"].value
                if width <= finest and seen < 2.2 * width:
                    break
            if fit.determined and width > finest:
                width = max(width / _ZOOM, finest)
            elif (misses := misses + 1) > _MOST_MISSES:
                return Fit(reason=fit.reason or "the line is far too wide"), 0.0
            else:
                width *= 2
                if misses > 1:  # The first may be bad luck, or a poor start.
                    finest = max(finest, width)
        seen = max(seen, width)
        fit = refined(
            lambda shots: [self._look(name, centre, seen, width, shots)],
            lambda series: self._centre(series[0]),
            lambda fit: fit.values["centre"].error / max(goal, seen / 50),
            shots,
            {"centre": "Hz", "width": "Hz", "height": ""},
            most=10,
        )
        return fit, self.rabi(width)

    def with_coupling(self, coupling: float) -> "Spectrum":
        """The same line, now that its coupling has been measured."""
        return replace(self, coupling=coupling, gain=self.gain * coupling / self.coupling)


def gain(scan: Scan) -> float:
    """How many times stronger the cooling line's carrier is than the lab believes, to a tenth."""
    pump = flops.pumping(scan.lab, thoroughness=flops.THOROUGH)
    carrier = Spectrum(scan, "line_cooling", flops.couplings(scan.lab.apparatus).rms, pump)
    (coupling,) = carrier.strongest("strength", [0.0], min(carrier.widest, 150e3)).values()
    return coupling / carrier.coupling


def peaks(spectrum: dict[float, float], apart: float) -> list[float]:
    """The middle of each line in a survey, highest first. Two are at least `apart`."""
    places, heights = np.array(list(spectrum)), np.array(list(spectrum.values()))
    found = []
    while len(places) and heights.max() >= _VISIBLE:
        top = middle = float(places[np.argmax(heights)])
        for _ in range(3):  # The highest point may be on a flank by chance.
            near = np.abs(places - middle) < 0.7 * apart
            middle = float(np.average(places[near], weights=heights[near] ** 2 + 1e-9))
        found.append(middle)
        rest = (np.abs(places - middle) >= apart) & (places != top)
        places, heights = places[rest], heights[rest]
    return found
