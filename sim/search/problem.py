"""What is being optimised: the score of a plan, its gradient, and the schedule that it stands for.

A plan is a schedule in working form: `Train`s and `Continuous` stages, not yet rounded.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from sim._types import Floats, choice
from sim.hardware import Hardware, Uncertainty
from sim.ion.apparatus import Apparatus
from sim.ion.atom import LINEWIDTH_854
from sim.ion.fock import TOLERANCE, coupling, stark_shift
from sim.schedule import MAX_ORDER, Continuous, Pulsed, Stage
from sim.search import graph
from sim.search.goal import OBJECTIVES
from sim.search.graph import Graph, Train
from sim.solvers import motion
from sim.solvers.band import half_width
from sim.solvers.errors import Errors, scenarios
from sim.solvers.fast import LinearMap, continuous_map
from sim.solvers.simulation import MODELS, simulate, starting_state, state_count

Part = Train | Continuous
Plan = Sequence[Part]

_STEP = 1e-4  # relative, of the finite differences on a continuous stage
_FLOOR = 1e-9  # a loss below this is noise
_IGNORED = 0.05  # of the population that no schedule can bring to the ground state


@dataclass(frozen=True)
class Budget:
    """What a plan may spend: `per_second` of its 729 time plus `per_pulse` for each pulse.

    `per_switch` is what a change of sideband is worth, when the search has the choice.
    """

    total: float
    per_second: float = 1.0
    per_pulse: float = 0.0
    per_switch: float = 0.0

    def pulse(self, time: float) -> float:
        """What one pulse costs."""
        return self.per_second * time + self.per_pulse

    def spent(self, plan: Plan) -> float:
        """What `plan` costs."""
        return self.per_second * sum(map(duration, plan)) + self.per_pulse * pulse_count(plan)


def duration(part: Part) -> float:
    """The 729 time of one part of a plan."""
    return float(part.times.sum()) if isinstance(part, Train) else part.duration


def pulse_count(plan: Plan) -> int:
    """The pulses in all its trains."""
    return sum(len(part.times) for part in plan if isinstance(part, Train))


class Problem:
    """One apparatus, model and objective. With `robust`, scores are means over its errors.

    `most_quanta` bounds what a schedule can remove, and with it how much of a hot tail matters.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        model: str,
        objective: str,
        hardware: Hardware,
        initial: ArrayLike | None = None,
        robust: Uncertainty | None = None,
        most_quanta: float = math.inf,
    ) -> None:
        choice("model", model, MODELS)
        choice("objective", objective, OBJECTIVES)
        self.apparatus, self.model, self.objective = apparatus, model, objective
        self.hardware, self.initial, self.robust = hardware, initial, robust
        self._most_quanta, realistic = most_quanta, model == "realistic"

        # The cut-off only has to be well below the losses that a search can reach.
        nbar = apparatus.initial_nbar if realistic and initial is None else 0.0
        self._ignored = _IGNORED * (nbar / (nbar + 1)) ** (most_quanta + 1)
        tolerance = max(1e-4 if realistic and objective == "ground" else 1e-6, self._ignored)
        hottest = Errors(initial_nbar=robust.initial_nbar if robust else 0).apparatus(apparatus)
        size = state_count(hottest, initial, tolerance, 0.0 if realistic else None)
        while realistic and size <= 2 * half_width(motion.quench(apparatus, size)) + MAX_ORDER:
            size += 8  # BLAS wants a matrix that is larger than its band
        self.size = size
        self.start = starting_state(apparatus, initial, size)[0]
        self.cost = (
            np.arange(float(size)) if objective == "nbar" else np.sign(np.arange(float(size)))
        )
        if realistic:  # Heating is its own adjoint.
            self.cost = motion.diffuse(self.cost, apparatus.heating_rate * hardware.dark_time)

        self.pi_time, self.detuning = cache(self._pi_time), cache(self._detuning)
        self.labs = [_Lab(self, errors) for errors in scenarios(robust)]
        self.graph = self.labs[0].graph

    def nominal(self) -> "Problem":
        """The same problem, for a lab that is exactly as calibrated."""
        if self.robust is None:
            return self
        same = self.apparatus, self.model, self.objective, self.hardware, self.initial
        return Problem(*same, most_quanta=self._most_quanta)

    def _detuning(self, order: int) -> float:
        """The `detuning_729` of every stage: the Stark shift, in the model that has one."""
        if self.model != "realistic":
            return 0.0
        return float(round(stark_shift(self.apparatus, self.apparatus.rabi_729, -order)))

    def _pi_time(self, order: int) -> float:
        """The shortest π time among the states that hold 99 % of the population."""
        populated = int(np.searchsorted(np.cumsum(self.start), 0.99)) + 1
        strongest = coupling(self.apparatus.eta_729, -order, max(populated, order + 1)).max()
        return float(0.5 / (self.apparatus.rabi_729 * strongest))

    def longest(self, order: int) -> float:
        """The longest pulse worth trying: a little over the π time of the lowest state."""
        lowest = self.apparatus.rabi_729 * coupling(self.apparatus.eta_729, -order, order + 1)[-1]
        useful = min(0.7 / lowest, 12 * self.pi_time(order), 1.0)
        return float(max(useful, 2 * self.hardware.min_time))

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
        losses = [self.cost @ lab.forward(plan, lab.start) for lab in self.labs]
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

    def exact_loss(self, stages: Sequence[Stage]) -> float:
        """1 − P0 or n̄ of a finished schedule, by `simulate` itself."""
        results = [
            simulate(
                lab.apparatus,
                [*map(lab.errors.stage, stages)],
                self.model,
                initial=self.initial,
                tolerance=max(TOLERANCE, self._ignored),
                wait=self.hardware.dark_time,
            )
            for lab in self.labs
        ]
        return float(
            np.mean([r.nbar if self.objective == "nbar" else 1 - r.ground for r in results])
        )

    def stages(self, plan: Plan) -> tuple[Stage, ...]:
        """The schedule that `plan` stands for, its times rounded down to the hardware's grid."""
        stages: list[Stage] = []
        for part in plan:
            if isinstance(part, Continuous):
                rabi = np.clip(round(part.rabi_854, -1), *self.hardware.rabi_854_range)
                stages.append(replace(part, duration=self._round(part.duration), rabi_854=rabi))
                continue
            pulses = zip(part.orders.tolist(), map(self._round, part.times.tolist()), strict=True)
            for order, run in groupby(pulses, key=lambda pulse: pulse[0]):
                times, detuning = tuple(time for _, time in run), self.detuning(order)
                if part.uniform:
                    stages.append(Pulsed(order, len(times), times[0], detuning_729=detuning))
                else:
                    stages.append(Pulsed(order, pulse_times=times, detuning_729=detuning))
        return tuple(stages)

    def _round(self, time: float) -> float:
        step = self.hardware.resolution
        ticks = max(math.floor(time / step + 1e-6), math.ceil(self.hardware.min_time / step - 1e-6))
        return float(f"{ticks * step:.14g}")


class _Lab:
    """The problem's apparatus with one set of errors."""

    def __init__(self, problem: Problem, errors: Errors) -> None:
        self._problem, self.errors = problem, errors
        self.apparatus = errors.apparatus(problem.apparatus)
        self.start = starting_state(self.apparatus, problem.initial, problem.size)[0]
        self.graph = Graph(
            self.apparatus,
            problem.size,
            problem.model == "realistic",
            lambda order: problem.detuning(order) + errors.detuning_729,
            problem.longest,
        )

    def _map(self, stage: Continuous) -> LinearMap:
        seen = cast(Continuous, self.errors.stage(stage))
        return continuous_map(self.apparatus, seen, self._problem.model, self._problem.size)

    def forward(self, plan: Plan, populations: Floats) -> Floats:
        """The populations after `plan`."""
        for part in plan:
            if isinstance(part, Train):
                populations = graph.forward(self.graph.pulses(part), populations)[-1]
            else:
                populations = self._map(part).forward(populations)
        return populations

    def backward(self, plan: Plan, cost: Floats) -> Floats:
        """For each state before `plan`, the mean of `cost` after it."""
        for part in reversed(plan):
            if isinstance(part, Train):
                cost = graph.backward(self.graph.pulses(part), cost)[0][0]
            else:
                cost = self._map(part).backward(cost)
        return cost

    def gradient(self, plan: Plan, detune_854: bool) -> tuple[float, list[Floats]]:
        """The loss and its derivatives, by one pass forwards and one back."""
        populations, cost = self.start, self._problem.cost
        steps: list[Callable[[Floats], tuple[Floats, Floats]]] = []
        for part in plan:
            if isinstance(part, Train):
                populations, back = self._through_train(part, populations)
            else:
                populations, back = self._through_stage(part, populations, detune_854, not steps)
            steps.append(back)
        loss, slopes = float(cost @ populations), []
        for back in reversed(steps):
            cost, slope = back(cost)
            slopes.append(slope)
        return loss, slopes[::-1]

    def _through_train(
        self, train: Train, populations: Floats
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]:
        pulses = self.graph.pulses(train)
        states = graph.forward(pulses, populations)

        def back(cost: Floats) -> tuple[Floats, Floats]:
            costs, gains = graph.backward(pulses, cost)
            return costs[0], self.graph.gradient(train, states, costs, gains)

        return states[-1], back

    def _through_stage(
        self, stage: Continuous, populations: Floats, detune_854: bool, first: bool
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]:
        mapping = self._map(stage)
        after = mapping.forward(populations)
        nudged = [
            replace(stage, duration=stage.duration * (1 + _STEP)),
            replace(stage, rabi_854=stage.rabi_854 * math.exp(_STEP)),
        ]
        if detune_854:
            nudged.append(replace(stage, detuning_854=stage.detuning_854 + _STEP * LINEWIDTH_854))
        changes = np.array([self._map(other).forward(populations) - after for other in nudged])
        changes[0] /= stage.duration

        def back(cost: Floats) -> tuple[Floats, Floats]:
            return cost if first else mapping.backward(cost), changes @ cost / _STEP

        return after, back
