"""What one stage does to several modes.

The driven mode is solved as if it were alone, once for each of a few values of the spectators'
factor on the Rabi frequency. In the `ideal` model that is all. In the `realistic` one, the other
modes' sidebands shift the driven one and compete with it for the ion, a mode with a sideband near
resonance is solved in full as well, and every mode takes the recoil of every photon.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sim._types import Floats
from sim.ion.apparatus import Apparatus
from sim.ion.fock import carrier
from sim.schedule import Continuous, Pulsed, Stage
from sim.solvers import fast, motion, pulse
from sim.solvers.drive import Drive
from sim.solvers.ladder import Ladder
from sim.solvers.modes.exposure import Bystander, Exposure, stark_slope
from sim.solvers.modes.joint import Accuracy, Joint

_IDEAL = Accuracy(10, 1e-5)
_LADDER = Accuracy(7, 2e-4)
_PULSES = Accuracy(5, 2e-4)
_DRIVE = Accuracy(4, 5e-4)
_CLOSE = 0.1  # a mode whose energy changes by this share is solved in full
_QUANTILES = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True, eq=False)
class Motion:
    """The motion of an ion whose `modes` are each given as an apparatus of one mode.

    `spreads` has, for each pair of modes, the standard deviation of the number of photons that
    cooling the second has scattered since the first was last cooled.
    """

    modes: tuple[Apparatus, ...]
    carriers: tuple[Floats, ...]
    joint: Joint
    spreads: Floats

    @classmethod
    def of(cls, modes: Sequence[Apparatus], populations: Sequence[Floats]) -> "Motion":
        """Independent modes with these Fock `populations`."""
        pairs = zip(modes, populations, strict=True)
        carriers = tuple(carrier(mode.eta_729, len(own)) for mode, own in pairs)
        joint = Joint.product(populations, carriers)
        return cls(tuple(modes), carriers, joint, np.zeros((len(modes), len(modes))))

    def after(self, index: int, stage: Stage, model: str) -> "Motion":
        """After `stage` on the mode numbered `index`."""
        mode = self.modes[index]
        if model == "realistic":
            return self.exposed(index, exposure(mode, stage))

        def solve(factor: float, rows: Floats) -> Floats:
            weakened = replace(mode, rabi_729=factor * mode.rabi_729)
            if isinstance(stage, Pulsed):
                return fast.ideal_pulses(weakened, stage, rows)
            ladder = Ladder(weakened, stage, rows.shape[1], published=False)
            return np.array([ladder.carry(row) for row in rows])

        accuracy = _IDEAL if isinstance(stage, Pulsed) else _LADDER
        return replace(self, joint=self.joint.driven(index, solve, accuracy))

    def exposed(self, index: int, light: Exposure) -> "Motion":
        """After `light`, which is meant for the mode numbered `index`, by the `realistic` model."""
        return _Stage(self, index, light).run()

    def heated(self, time: float) -> "Motion":
        """After `time` in the dark."""
        joint = self.joint
        for index, mode in enumerate(self.modes):
            if quanta := mode.heating_rate * time:
                joint = joint.changed(index, partial(motion.diffuse, quanta=quanta))
        return replace(self, joint=joint)


def exposure(mode: Apparatus, stage: Stage) -> Exposure:
    """The light of `stage` on `mode`."""
    tuning = mode.rabi_729, fast.laser_detuning(mode, stage)
    if isinstance(stage, Continuous):
        return Exposure(*tuning, (stage.duration,), stage.rabi_854, stage.detuning_854)
    return Exposure(*tuning, stage.times)


class _Stage:
    """One `realistic` stage, from a first estimate of every mode to the solution."""

    def __init__(self, before: Motion, target: int, light: Exposure) -> None:
        self._before, self._target, self._light = before, target, light
        self._joint, self._modes = before.joint, before.modes
        start = before.joint.marginals
        squares = self._mean_squares(start)
        self._estimates = [
            Bystander(mode, own, light, float(np.delete(squares, index).prod()))
            for index, (mode, own) in enumerate(zip(self._modes, start, strict=True))
        ]
        self._photons = np.array([estimate.photons for estimate in self._estimates])
        # The mean square of each mode's factor, averaged over the stage.
        self._squares = self._mean_squares([estimate.mean for estimate in self._estimates])

    def run(self) -> Motion:
        """The motion afterwards."""
        close = [i for i, estimate in enumerate(self._estimates) if estimate.change > _CLOSE]
        driven = list(dict.fromkeys([self._target, *close]))
        spread = np.zeros(len(self._modes))
        for index in driven:
            start = self._joint.marginals[index]
            self._drive(index)
            spread[index] = self._spread(index, start)
        spreads = self._before.spreads + spread
        spreads[driven] = 0
        for index in sorted(set(range(len(self._modes))) - set(driven)):
            # A hot ion scatters many photons in every stage, so the spreads add, not their squares.
            variance = float((spreads[index] ** 2 - self._before.spreads[index] ** 2).sum())
            self._joint = self._joint.changed(index, partial(self._pass_by, index, variance))
        return replace(self._before, joint=self._joint, spreads=spreads)

    def _mean_squares(self, populations: Sequence[Floats]) -> Floats:
        pairs = zip(populations, self._before.carriers, strict=True)
        return np.array([own @ carrier**2 for own, carrier in pairs])

    def _free(self, index: int) -> float:
        """What the other modes' sidebands leave of this one's rates, by exciting the ion."""
        light, photons = self._light, self._photons.sum() - self._photons[index]
        most = light.decay * light.duration / 2 if light.rabi_854 else len(light.times)
        return float(max(1 - photons / most, 0.1))

    def _drive(self, index: int) -> None:
        """Solve one mode in full, and count its photons."""
        mode, light = self._modes[index], self._light
        others = [i for i in range(len(self._modes)) if i != index]
        marginals, carriers = self._joint.marginals, self._before.carriers
        now = self._mean_squares(marginals)[others]
        scale = math.sqrt(self._squares[others].prod() / now.prod())

        shifts = np.array([self._estimates[i].shift for i in others])
        slope = stark_slope(shifts, [marginals[i] for i in others], [carriers[i] for i in others])
        recoil = motion.recoil_quanta(mode) * self._photons[others].sum()
        heating, free = mode.heating_rate + recoil / light.duration, self._free(index)

        def solve(factor: float, rows: Floats) -> Floats:
            shift = shifts.sum() + slope * (now.prod() - factor**2)
            seen = replace(light, rabi=light.rabi * factor * scale, detuning=light.detuning - shift)
            return alone(mode, seen, heating, rows, free)

        accuracy = _DRIVE if light.rabi_854 else _PULSES
        self._joint, self._photons[index] = self._joint.counted(index, solve, accuracy)

    def _spread(self, index: int, start: Floats) -> float:
        """The standard deviation of the photons from cooling a mode: a hot ion scatters more."""
        ends = start, self._joint.marginals[index]
        before, after = (np.searchsorted(np.cumsum(own), _QUANTILES) for own in ends)
        order = round(self._light.offset / self._modes[index].mode_frequency)
        return float((before - after).std() / abs(order)) if order else 0.0

    def _pass_by(self, index: int, variance: float, columns: Floats) -> Floats:
        """A spectator: its own far sidebands, heating, and recoil from a spread of photons."""
        from scipy.special import roots_genlaguerre

        mode, photons = self._modes[index], max(float(self._photons.sum()), 1e-9)
        columns = self._estimates[index].scatter(columns, self._free(index))
        kick, heat = motion.recoil_quanta(mode), mode.heating_rate * self._light.duration
        if variance * kick**2 < 1e-5:
            return motion.diffuse(columns, heat + kick * photons)
        shape = float(np.clip(photons**2 / variance, 0.02, 100))  # of a gamma distribution
        counts, weights = roots_genlaguerre(3, shape - 1)
        quanta = heat + kick * photons * counts / shape
        outcomes = [motion.diffuse(columns, float(added)) for added in quanta]
        return np.tensordot(weights / weights.sum(), outcomes, axes=1)


def alone(
    mode: Apparatus, light: Exposure, heating: float, rows: Floats, free: float = 1.0
) -> Floats:
    """`rows` of one mode's populations after `light`, each ending with the photons it scatters.

    `free` is what other modes leave of the chance that the light excites the ion.
    """
    if not light.rabi_854:
        return pulse.train(mode, light.rabi, light.detuning, light.times, rows, heating, free)
    # A weaker 729 stands in for the competition, and is retuned to keep its Stark shift.
    shift = light.dressed(1) - light.dressed(free)
    both = light.rabi * math.sqrt(free), light.detuning + shift, light.rabi_854, light.detuning_854
    drive = Drive(mode, *both, light.duration, rows.shape[1], heating)
    return np.array([np.append(*drive.carry(row)) for row in rows])
