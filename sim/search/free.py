"""The search over single pulses: the sideband and length of each, and how many there are.

Gradients move pulse times only to the nearest minimum. A sweep goes through a train and, knowing
the populations before each pulse and the cost after it, makes the best change there of all:
another sideband, another length, no pulse, or one more. Time is charged at its marginal value.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sim._types import Floats
from sim.search.plan import Budget, Part, Plan, Train, duration, pulse_count
from sim.search.polish import fit, polish
from sim.search.problem import Problem

_LENGTHS = 48  # pulse times that a sweep tries on each sideband
_ITERATIONS = 25
_DETOUR = 0.005  # how much worse than the best, relatively, a plan may be and still be followed
# The price of time in successive sweeps, relative to its marginal value. Cheap time adds pulses
# and dear time removes them, so going round this list shakes a train out of a local minimum.
_PRICES = (1.0, 1.25, 0.85, 1.6, 1.1, 0.7)


def release(plan: Plan) -> list[Part]:
    """`plan` with neighbouring trains joined into one, whose pulses are free to differ."""
    parts: list[Part] = []
    for part in plan:
        if isinstance(part, Train):
            before = parts.pop() if parts and isinstance(parts[-1], Train) else None
            trains = [before, part] if isinstance(before, Train) else [part]
            part = Train(
                np.concatenate([train.lines for train in trains]),
                np.concatenate([train.times for train in trains]),
            )
        parts.append(part)
    return parts


def improve(
    problem: Problem,
    plan: Plan,
    budget: Budget,
    rounds: int,
    lines: Sequence[int] | None = None,
    tick: Callable[[], None] = lambda: None,
) -> tuple[float, list[Part]]:
    """The best score and plan from `rounds` of sweeping and polishing a plan of one train.

    Any pulse may take any of `lines`; without them the sequence of sidebands stays as it is.
    """
    if problem.several:  # A price on each change of sideband keeps the stages few.
        budget = replace(budget, per_switch=max(budget.per_switch, problem.hardware.write_time))
    best = polish(problem, plan, budget, _ITERATIONS)
    plan = best[1]
    for index in range(rounds):
        swept = _sweep(problem, plan, budget, lines, _PRICES[index % len(_PRICES)])
        scored = polish(problem, swept, budget, _ITERATIONS)
        best = min(best, scored, key=lambda pair: pair[0])
        plan = scored[1] if scored[0] < best[0] + _DETOUR * (1 + abs(best[0])) else best[1]
        tick()
    return best


def _sweep(
    problem: Problem, plan: Plan, budget: Budget, lines: Sequence[int] | None, markup: float
) -> list[Part]:
    parts = list(plan)
    shortest = budget.pulse(2 * problem.hardware.min_time)
    most = min(problem.hardware.max_pulses, int(budget.total / shortest))
    for index, train in enumerate(parts):
        if isinstance(train, Train):
            sweep, around = (
                _Sweep(problem, train, budget, lines),
                problem.labs[0].around(parts, index),
            )
            parts[index] = sweep.run(*around, markup, most - pulse_count(parts))
    return fit(problem, parts, budget)


class _Sweep:
    """One pass through one train."""

    def __init__(
        self, problem: Problem, train: Train, budget: Budget, lines: Sequence[int] | None
    ) -> None:
        self._lab, self._train, self._budget = problem.labs[0], train, budget
        self._reorder = lines is not None
        self._lines = sorted({*(lines or ()), *train.lines.tolist()})
        grids = []
        for line in self._lines:
            longest = min(problem.longest(line), duration(train))
            shortest = max(min(0.5 * problem.pi_time(line), longest), problem.hardware.min_time)
            grids.append(np.geomspace(shortest, longest, _LENGTHS))
        self._times = np.array(grids)
        self._menu = self._lab.menu(self._lines, self._times)

    def run(
        self, populations: Floats, costs: Sequence[Floats], slopes: Floats, markup: float, room: int
    ) -> Train:
        """The changed train, with at most `room` pulses more. The rest is from `Model.around`."""
        train, budget = self._train, self._budget
        price = markup * max(0.0, -float(slopes @ train.times) / duration(train))
        if counted := not budget.per_second:
            price = room = 0
        charges = price * (self._times + budget.per_pulse)
        switch = price * budget.per_switch
        old = [*train.lines.tolist(), None]
        made: list[tuple[int, float]] = []

        def best(cost: Floats, following: int | None) -> tuple[float, tuple[int, float]]:
            """The change in cost, line and time of the best pulse before `following`."""
            beside = [line for line in (made[-1][0] if made else None, following) if line]
            extra = [
                switch * (len(beside) - beside.count(line))
                if self._reorder or line in beside
                else np.inf
                for line in self._lines
            ]
            changes = self._menu(cost, populations) + charges + np.array(extra)[:, None]
            place = divmod(int(changes.argmin()), _LENGTHS)
            return changes[place], (self._lines[place[0]], float(self._times[place]))

        def switches(line: int | None, following: int | None) -> float:
            """The charge for the changes of line round a pulse, or round no pulse."""
            run = [n for n in (made[-1][0] if made else None, line, following) if n]
            return switch * sum(a != b for a, b in pairwise(run))

        def add(line: int, time: float) -> Floats:
            made.append((line, time))
            return self._lab.pulse(line, time, costs[0], populations)[1]

        for i, line in enumerate(old):
            if room > 0:
                change, pulse = best(costs[i], line)
                if change < switches(None, line):
                    populations, room = add(*pulse), room - 1
            if line is None:
                break
            time, following = float(train.times[i]), old[i + 1]
            keep, kept = self._lab.pulse(line, time, costs[i + 1], populations)
            keep += price * budget.pulse(time) + switches(line, following)
            change, pulse = best(costs[i + 1], following)
            if (
                min(keep, change) > switches(None, following)
                and (made or following)
                and not counted
            ):
                room += 1
            elif change < keep:
                populations = add(*pulse)
            else:
                populations = kept
                made.append((line, time))
        return Train(np.array([line for line, _ in made]), np.array([time for _, time in made]))
