"""The search over every kind of schedule.

Stepped continuous stages come first, because their landscape is smooth. They show how much time
each order deserves, which is where free pulses start from. Mixtures are spliced from those two.
"""

import math
from contextlib import suppress

import numpy as np

from sim.hardware import elapsed_time
from sim.schedule import AXIAL, Continuous, Stage
from sim.search import free, staged
from sim.search.goal import Progress, UnreachableTarget
from sim.search.modes import sequence
from sim.search.plan import Budget, Part, Plan, Train, duration, pulse_count
from sim.search.polish import polish, stretch
from sim.search.problem import Problem
from sim.search.target import clock, first_guess, shortest

_SIZE = 430  # with more Fock states than this, the search makes up for them with fewer steps
_PULSES = 200  # and likewise for pulses
_SWEEPS = 14
# In the score, how far behind the leader free pulses, and a polished plan, may still catch up.
_BEHIND = 0.5
_CLOSE_BEHIND = 0.05
_STEPS_854 = 3  # settings of the 854 on the first order


class Contest:
    """One run of `optimize_best`."""

    def __init__(self, problem: Problem, max_order: int, effort: float, progress: Progress) -> None:
        self._problem, self._nominal = problem, problem.nominal()
        self._effort = effort * min(1.0, _SIZE / problem.size) ** 1.5
        self._progress, self._done = progress, 0.0
        self._descents, self._lines = {}, []
        for name in problem.cooled:
            # Order m is strongest where 2η√n is about m + 0.8·∛m.
            size = len(problem.starts[problem.names.index(name)])
            hottest = 2 * problem.apparatus.alone(name).eta_729 * math.sqrt(size)
            orders = range(1, max_order + 1)
            top = next((m for m in orders if m + 0.8 * m ** (1 / 3) >= hottest), max_order)
            if problem.several:  # Its modes come back to the first order by turns.
                self._descents[name], orders = (*range(top, 0, -1),), orders[: top + 1]
            else:
                self._descents[name] = (
                    *range(min(max(top, 2), max_order), 1, -1),
                    *[1] * _STEPS_854,
                )
            self._lines += [problem.line(name, order) for order in orders]

    def run(self, time: float | None, target: float | None) -> tuple[Stage, ...]:
        """The winning schedule."""
        if target is not None:
            plan = self._quickest(target)
        else:
            assert time is not None
            budget = Budget(time)
            self._report(0.02, "continuous stages")
            plan = self._winner(self._continuous(budget), budget)
            if self._problem.robust:
                self._report(0.8, "robustness")
                plan = polish(self._problem, plan, budget, self._count(16))[1]
        self._report(1.0, "done")
        return self._problem.stages(plan)

    def _quickest(self, target: float) -> Plan:
        problem, nominal, hardware = self._problem, self._nominal, self._problem.hardware
        total = first_guess(nominal, target)

        def refine(plan: Plan, budget: Budget) -> Plan:
            return staged.refine(problem, plan, budget, self._count(4 if problem.robust else 20))

        def pulses(budget: Budget) -> Plan:
            start = self._as_pulses(self._continuous(budget, 5), budget)
            return free.improve(nominal, start, budget, self._count(2), self._lines)[1]

        self._report(0.02, "continuous stages")
        try:
            first = shortest(
                nominal,
                target,
                total,
                self._continuous,
                lambda plan, budget: staged.refine(nominal, plan, budget, self._count(10)),
            )
        except UnreachableTarget as continuous_limit:
            self._report(0.4, "free pulses")
            try:
                first = shortest(nominal, target, 2 * total, pulses, refine)
            except UnreachableTarget as limit:
                raise max(limit, continuous_limit, key=lambda error: error.ground) from None
            winner: Plan = first
        else:
            winner = self._winner(first, clock(hardware, clock(hardware, 1).spent(first)))

        self._report(0.8, "the shortest time")
        total = clock(hardware, 1).spent(winner)

        def resume(budget: Budget) -> Plan:
            return refine(stretch(problem, winner, budget), budget)

        if problem.robust:
            return shortest(problem, target, total, resume, refine)
        plans = [first]
        with suppress(UnreachableTarget):
            plans.append(shortest(problem, target, total, resume, refine))
        return min(plans, key=lambda plan: elapsed_time(problem.stages(plan), hardware))

    def _continuous(self, budget: Budget, iterations: int = 12) -> list[Part]:
        nominal, count = self._nominal, self._count(iterations)
        if nominal.several:
            return sequence.continuous(nominal, self._descents, budget, count, self._count(2))
        return staged.search(nominal, self._descents[AXIAL], budget, count)

    def _winner(self, continuous: Plan, budget: Budget) -> Plan:
        """The best of `continuous`, free pulses, and each of the two followed by the other.

        It is a race, judged by `simulate`: a plan that stays far behind gets no more work.
        """
        nominal, start = self._nominal, self._as_pulses(continuous, budget)
        entries: list[tuple[float, Plan]] = []

        def enter(plan: Plan) -> float:
            """How far `plan` is behind the best so far."""
            entries.append(
                (nominal.score_of(nominal.exact_loss(nominal.stages(plan), roughly=True)), plan)
            )
            return entries[-1][0] - min(score for score, _ in entries)

        weight = min(1.0, _PULSES / pulse_count(start)) * (0.5 if nominal.several else 1)
        rounds = self._count(weight * _SWEEPS)
        self._report(0.25, "free pulses")

        def tick() -> None:
            self._report(self._done + 0.35 / rounds, "free pulses")

        enter(continuous)
        pulsed = free.improve(nominal, start, budget, 0)[1]
        if contends := enter(pulsed) < _BEHIND:
            pulsed = free.improve(nominal, pulsed, budget, rounds, self._lines, tick)[1]
            enter(pulsed)

        self._report(0.6, "mixtures")
        last = 2 * len(nominal.cooled)
        train, tail = pulsed[0], sum(map(duration, continuous[-last:]))
        assert isinstance(train, Train)
        cut = int(np.searchsorted(np.cumsum(train.times), duration(train) - tail))
        if len(continuous) > last and 0 < cut < len(train.times):
            mixtures = [
                [Train(train.lines[:cut], train.times[:cut]), *continuous[-last:]],
                [*continuous[:-last], Train(train.lines[cut:], train.times[cut:])],
            ][: 1 + contends]
            tried = [polish(nominal, plan, budget, self._count(10))[1] for plan in mixtures]
            lead = min(score for score, _ in entries)
            for plan in tried:
                enter(plan)
            score, mixed = min(entries[-len(tried) :], key=lambda entry: entry[0])
            self._report(0.7, "mixtures")
            if score < lead + _CLOSE_BEHIND and (rounds := round(2 * weight * self._effort)):
                enter(free.improve(nominal, mixed, budget, rounds, self._lines)[1])
        if entries[0][0] < min(score for score, _ in entries) + _CLOSE_BEHIND:
            enter(staged.refine(nominal, continuous, budget, self._count(15)))
        if self._problem.robust:
            return min((plan for _, plan in entries), key=self._problem.score)
        return min(entries, key=lambda entry: entry[0])[1]

    def _as_pulses(self, plan: Plan, budget: Budget) -> list[Part]:
        """One train that spends as long on each sideband as `plan` does."""
        lines, times = [], []
        for stage in plan:
            assert isinstance(stage, Continuous)
            # Short of a π pulse for every state, so that the search starts with none trapped.
            line = self._nominal.line(stage.mode, stage.order)
            time = max(0.88 * self._nominal.pi_time(line), self._problem.hardware.min_time)
            count = round(stage.duration / budget.pulse(time))
            lines += [line] * count
            times += [time] * count
        train = Train(np.array(lines or self._lines[:1]), np.array(times or [budget.total]))
        return stretch(self._nominal, [train], budget)

    def _count(self, steps: float) -> int:
        """`steps`, scaled by the effort."""
        return max(1, round(steps * self._effort))

    def _report(self, done: float, label: str) -> None:
        self._done = done
        self._progress(min(done, 1.0), label)
