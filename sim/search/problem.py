"""What is being optimised: the score of a plan, its gradient, and the schedule it stands for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby

import numpy as np

from sim._types import Floats, choice
from sim.hardware import Hardware, Uncertainty
from sim.ion.apparatus import Apparatus
from sim.ion.fock import TOLERANCE, coupling, stark_shift
from sim.schedule import MAX_ORDER, Continuous, Pulsed, Stage
from sim.search.goal import OBJECTIVES, loss_of
from sim.search.graph import Graph
from sim.search.modes.branches import Branches
from sim.search.plan import LINES, Model, Plan, Setting
from sim.solvers import motion
from sim.solvers.band import half_width
from sim.solvers.errors import Errors, scenarios
from sim.solvers.simulation import (
    Initial,
    check_model,
    initial_by_mode,
    simulate,
    starting_state,
    state_count,
)

_FLOOR = 1e-9  # a loss below this is noise
_ROUGH = 1e-6  # of the Fock cut-off
_IGNORED = 0.05  # of the population that no schedule can bring to the ground state


class Problem:
    """One apparatus, model and objective. With `robust`, scores are means over its errors.

    `most_quanta` bounds what a schedule can remove, and with it how much of a hot tail matters.
    `modes` names the modes to cool; by default they are all that the 729 reaches.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        model: str,
        objective: str,
        hardware: Hardware,
        initial: Initial = None,
        robust: Uncertainty | None = None,
        most_quanta: float = math.inf,
        modes: Sequence[str] | None = None,
    ) -> None:
        check_model(apparatus, model)
        choice("objective", objective, OBJECTIVES)
        self.apparatus, self.model, self.objective = apparatus, model, objective
        self.hardware, self.initial, self.robust = hardware, initial, robust
        self._most_quanta, realistic = most_quanta, model == "realistic"
        self.names, self.cooled = list(apparatus.modes), _cooled(apparatus, modes)
        self._modes = [apparatus.alone(name) for name in self.names]
        self.several = several = len(self.names) > 1

        # The cut-off only has to be well below the losses that a search can reach.
        nbar = apparatus.initial_nbar if realistic and initial is None and not several else 0.0
        self._ignored = _IGNORED * (nbar / (nbar + 1)) ** (most_quanta + 1)
        tolerance = 1e-4 if realistic and objective == "ground" else 2e-5 if several else 1e-6
        hotter = Errors(initial_nbar=robust.initial_nbar if robust else 0)
        self.starts = []
        for mode, own in zip(self._modes, initial_by_mode(apparatus, initial), strict=True):
            heat = 0.0 if realistic else None
            size = state_count(hotter.apparatus(mode), own, max(tolerance, self._ignored), heat)
            while realistic and size <= 2 * half_width(motion.quench(mode, size)) + MAX_ORDER:
                size += 8  # BLAS wants a matrix that is larger than its band
            self.starts.append(starting_state(mode, own, size)[0])
        self.size = sum(map(len, self.starts))

        self.pi_time, self.detuning = cache(self._pi_time), cache(self._detuning)
        self.longest = cache(self._longest)
        kind = Branches if several else Graph
        self.labs: list[Model] = [kind(self._setting(errors)) for errors in scenarios(robust)]

    def _setting(self, errors: Errors) -> Setting:
        apparatus = errors.apparatus(self.apparatus)
        initials, realistic = initial_by_mode(apparatus, self.initial), self.model == "realistic"
        starts, costs = [], []
        for name, given, like in zip(self.names, initials, self.starts, strict=True):
            mode, levels = apparatus.alone(name), np.arange(float(len(like)))
            starts.append(starting_state(mode, given, len(like))[0])
            cost = (levels if self.objective == "nbar" else np.sign(levels)) * (name in self.cooled)
            # Heating is its own adjoint.
            costs.append(
                motion.diffuse(cost, realistic * mode.heating_rate * self.hardware.dark_time)
            )
        return Setting(
            apparatus,
            errors,
            self.model,
            self.objective,
            starts,
            costs,
            self.detuning,
            self.longest,
        )

    def nominal(self) -> "Problem":
        """The same problem, for a lab that is exactly as calibrated."""
        if self.robust is None:
            return self
        same = self.apparatus, self.model, self.objective, self.hardware, self.initial
        return Problem(*same, most_quanta=self._most_quanta, modes=self.cooled)

    def line(self, mode: str, order: int) -> int:
        """The number by which a `Train` knows a red sideband."""
        return LINES * self.names.index(mode) + order

    def continuous(self, line: int, time: float, rabi_854: float) -> Continuous:
        """A stage on `line`, with the 854 on resonance."""
        mode, order = divmod(line, LINES)
        return Continuous(order, time, rabi_854, 0, self.detuning(line), self.names[mode])

    def _detuning(self, line: int) -> float:
        """The `detuning_729` of every stage: the Stark shift, in the model that has one."""
        if self.model != "realistic":
            return 0.0
        (mode, order), rabi = divmod(line, LINES), self.apparatus.rabi_729
        return float(round(stark_shift(self.apparatus, rabi, -order, self.names[mode])))

    def _pi_time(self, line: int) -> float:
        """The shortest π time among the states that hold 99 % of the population."""
        mode, order = divmod(line, LINES)
        populated = int(np.searchsorted(np.cumsum(self.starts[mode]), 0.99)) + 1
        strongest = coupling(self._modes[mode].eta_729, -order, max(populated, order + 1)).max()
        return float(0.5 / (self.apparatus.rabi_729 * strongest))

    def _longest(self, line: int) -> float:
        """The longest pulse worth trying: a little over the π time of the lowest state."""
        mode, order = divmod(line, LINES)
        lowest = coupling(self._modes[mode].eta_729, -order, order + 1)[-1]
        useful = min(0.7 / (self.apparatus.rabi_729 * lowest), 12 * self.pi_time(line), 1.0)
        return float(max(useful, 2 * self.hardware.min_time))

    def needs(self, mode: str, share: float) -> float:
        """About the time to cool `share` of a mode: a π time for each quantum of its hottest."""
        hottest = int(np.searchsorted(np.cumsum(self.starts[self.names.index(mode)]), share))
        return (hottest + 2) * self.pi_time(self.line(mode, 1))

    def score_of(self, loss: float) -> float:
        """log n̄, or the log of the odds against the ground state: nearly linear in time."""
        kept = 1 - loss + _FLOOR if self.objective == "ground" else 1
        return math.log((max(loss, 0) + _FLOOR) / max(kept, _FLOOR))

    def score_slope(self, loss: float) -> float:
        """The derivative of `score_of`."""
        kept = max(1 - loss, _FLOOR) if self.objective == "ground" else math.inf
        return 1 / (max(loss, 0) + _FLOOR) + 1 / kept

    def score(self, plan: Plan) -> float:
        """How bad `plan` is."""
        losses = [lab.loss(plan) for lab in self.labs]
        return self.score_of(float(np.mean(losses)))

    def gradient(self, plan: Plan, detune_854: bool = False) -> tuple[float, list[Floats]]:
        """The score, and for each part its derivatives.

        They are by each pulse time; or by duration, log Ω854 and, if asked, δ854/Γ.
        """
        losses, slopes = zip(*(lab.gradient(plan, detune_854) for lab in self.labs), strict=True)
        loss = float(np.mean(losses))
        scale = self.score_slope(loss) / len(self.labs)
        return self.score_of(loss), [
            scale * np.sum(part, axis=0) for part in zip(*slopes, strict=True)
        ]

    def exact_loss(self, stages: Sequence[Stage], roughly: bool = False) -> float:
        """The loss of a finished schedule, by `simulate` itself.

        `roughly` is for comparing schedules. It takes a lower cut-off, and leaves out the heating
        in the dark, which adds the same to each and would hide how far apart they are.
        """
        tolerance = max(self._ignored, _ROUGH * roughly)
        results = [
            simulate(
                lab.apparatus,
                [*map(lab.errors.stage, stages)],
                self.model,
                initial=self.initial,
                tolerance=tolerance if tolerance > TOLERANCE else None,
                wait=0 if roughly else self.hardware.dark_time,
            )
            for lab in self.labs
        ]
        return float(np.mean([loss_of(result, self.objective, self.cooled) for result in results]))

    def stages(self, plan: Plan) -> tuple[Stage, ...]:
        """The schedule that `plan` stands for, its times rounded down to the hardware's grid."""
        stages: list[Stage] = []
        for part in plan:
            if isinstance(part, Continuous):
                rabi = np.clip(round(part.rabi_854, -1), *self.hardware.rabi_854_range)
                stages.append(replace(part, duration=self._round(part.duration), rabi_854=rabi))
                continue
            pulses = zip(part.lines.tolist(), map(self._round, part.times.tolist()), strict=True)
            for line, run in groupby(pulses, key=lambda pulse: pulse[0]):
                (mode, order), times = divmod(line, LINES), tuple(time for _, time in run)
                stage = Pulsed(order, None, None, times, self.detuning(line), self.names[mode])
                if part.uniform:
                    stage = replace(stage, pulses=len(times), pulse_time=times[0], pulse_times=None)
                stages.append(stage)
        return tuple(stages)

    def _round(self, time: float) -> float:
        step = self.hardware.resolution
        ticks = max(math.floor(time / step + 1e-6), math.ceil(self.hardware.min_time / step - 1e-6))
        return float(f"{ticks * step:.14g}")


def _cooled(apparatus: Apparatus, names: Sequence[str] | None) -> tuple[str, ...]:
    """The modes to cool, in the apparatus's order."""
    modes = apparatus.modes
    if names is None:
        return tuple(name for name, mode in modes.items() if mode.coolable)
    if not (names := [names] if isinstance(names, str) else list(names)):
        raise ValueError("modes must name at least one mode")
    for name in names:
        choice("each of modes", name, tuple(modes))
        if not modes[name].coolable:
            raise ValueError(f"the 729 is at right angles to the mode {name}, and cannot cool it")
    return tuple(name for name in modes if name in names)
