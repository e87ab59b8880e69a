"""What light on one red sideband excites, for each Fock state and each spectator factor."""

import math
from dataclasses import dataclass

import numpy as np

from sim._types import TWO_PI, Floats
from sim.ion.fock import coupling, spectrum
from sim.schedule import Continuous
from sim.search.plan import LINES, Setting
from sim.solvers import band
from sim.solvers.modes.exposure import Exposure

# A continuous stage moves at most this share in a step. Steps so large also give the narrow spread
# in the number of cycles that a well-matched 854 gives.
_FULLEST = 0.85


@dataclass(frozen=True, eq=False)
class Step:
    """`count` times over: move `table`[factor, n] down `line`, and scatter `carrier` photons."""

    line: int
    table: Floats
    time: float
    carrier: float
    count: int = 1

    def dot(self, other: "Step") -> float:
        """The sum of the products of their fields."""
        tables = float(np.vdot(self.table, other.table))
        return tables + self.time * other.time + self.carrier * other.carrier


class Line:
    """One sideband, at each of the spectators' `factors`."""

    def __init__(self, setting: Setting, line: int, factors: Floats) -> None:
        apparatus, (index, order) = setting.apparatus, divmod(line, LINES)
        others = [apparatus.alone(name) for name in apparatus.modes]
        mode, size = others.pop(index), len(setting.starts[index])
        factors = factors[:, None] * math.exp(-sum(other.eta_729**2 for other in others) / 2)
        self._line, self._realistic = line, setting.model == "realistic"
        self._rabi = TWO_PI * mode.rabi_729 * factors * coupling(mode.eta_729, -order, size)
        self._linewidth = mode.linewidth_729 * self._realistic
        self._step = _FULLEST * math.sqrt(8) / self._rabi.max()
        offset = order * mode.mode_frequency
        self._carrier = self._realistic * (mode.rabi_729 / offset) ** 2 / 2

        # Where the sideband lies: its own mode's lines shift it, and so do the spectators'.
        self._shift = np.zeros((1, 1))
        if self._realistic:
            up = spectrum(mode.eta_729, size) ** 2
            away = np.arange(up.shape[1]) - band.half_width(up) + order
            pull = np.where(away, 1 / (4 * mode.mode_frequency * np.where(away, away, 1)), 0)
            own = up @ pull + np.roll(up[:, ::-1] @ pull, order)
            gaps = offset + np.outer([other.mode_frequency for other in others], [-1, 1])
            strengths = np.array(
                [other.eta_729**2 * (2 * other.initial_nbar + 1) for other in others]
            )
            pulls = (gaps / (gaps**2 + mode.rabi_729**2 * strengths[:, None])).sum(axis=1) / 4
            rest = strengths @ pulls / strengths.sum()
            self._shift = mode.rabi_729**2 * (factors**2 * own + (1 - factors**2) * rest)

        detuning = TWO_PI * (setting.detuning(line) + setting.errors.detuning_729 - self._shift)
        speed = np.hypot(self._rabi, detuning)
        self._depth = (self._rabi / (speed + 1e-300)) ** 2 / 2
        self._speed = speed.astype(np.float32)  # Sines are ten times as quick in single precision.

    def pulses(self, times: Floats, slope: bool = False) -> Floats:
        """The share that a pulse of each of `times` excites, or its derivative by the time."""
        phase, noise = (
            times.astype(np.float32)[:, None, None] * self._speed,
            math.pi * self._linewidth / 2,
        )
        fading = np.exp(-noise * times).astype(np.float32)[:, None, None]
        if slope:
            return self._depth * (fading * (self._speed * np.sin(phase) + noise * np.cos(phase)))
        return self._depth * (1 - fading * np.cos(phase))

    def train(self, times: Floats, slope: bool = False) -> list[Step]:
        """One step for each pulse, or the derivatives of their fields by its time."""
        noise = math.pi * self._linewidth * self._carrier
        return [
            Step(self._line, table, 1, noise)
            if slope
            else Step(self._line, table, time, self._carrier + noise * time)
            for table, time in zip(self.pulses(times, slope), times.tolist(), strict=True)
        ]

    def stage(self, stage: Continuous, count: int | None = None) -> list[Step]:
        """A continuous stage: `count` whole steps, by default all that fit, and the rest."""
        light = Exposure(0, 0, (), stage.rabi_854, stage.detuning_854)
        damping, detuning = (
            light.damping(self._linewidth),
            TWO_PI * (stage.detuning_729 - self._shift),
        )
        rate = self._rabi**2 / 2 * damping / (damping**2 + detuning**2)
        # The last quantum need not wait for the decay: the final quench sees to that.
        waits = np.where(np.arange(rate.shape[1]) < 2 * (self._line % LINES), 1, 2)
        rate = np.minimum(rate / (1 + waits * rate / light.decay), 1 / self._step)
        count = int(stage.duration / self._step) if count is None else count
        times = (self._step, count), (stage.duration - count * self._step, 1)
        return [Step(self._line, rate * t, t, self._carrier * damping * t, n) for t, n in times]
