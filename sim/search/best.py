"""The search over every kind of schedule.

Stepped continuous stages come first, because their landscape is smooth. They show how much time
each order deserves, which is where free pulses start from. Mixtures are spliced from those two.
"""

import math
from contextlib import suppress

import numpy as np

from sim.hardware import elapsed_time
from sim.schedule import Continuous, Stage
from sim.search import free, staged
from sim.search.goal import Progress, UnreachableTarget
from sim.search.graph import Train
from sim.search.polish import polish, stretch
from sim.search.problem import Budget, Part, Plan, Problem, duration
from sim.search.target import clock, first_guess, shortest

_SIZE = 430  # with more Fock states than this, the search makes up for them with fewer steps
_PULSES = 200  # and likewise for pulses
_SWEEPS = 14
_STEPS_854 = 3  # settings of the 854 on the first order


class Contest:
    """One run of `optimize_best`."""

    def __init__(self, problem: Problem, max_order: int, effort: float, progress: Progress) -> None:
        self._problem, self._nominal = problem, problem.nominal()
        self._effort = effort * min(1.0, _SIZE / problem.size) ** 1.5
        self._progress, self._done = progress, 0.0
        self._orders = range(1, max_order + 1)

        # Order m is strongest where 2η√n is about m + 0.8·∛m.
        hottest = 2 * problem.apparatus.eta_729 * math.sqrt(problem.size)
        top = next((m for m in self._orders if m + 0.8 * m ** (1 / 3) >= hottest), max_order)
        self._descent = (*range(min(max(top, 2), max_order), 1, -1), *[1] * _STEPS_854)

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
            return free.improve(nominal, start, budget, self._count(2), self._orders)[1]

        self._report(0.02, "continuous stages")
        try:
            first = shortest(
                nominal,
                target,
                total,
                lambda budget: self._continuous(budget, 12),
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

    def _continuous(self, budget: Budget, iterations: int = 25) -> list[Part]:
        return staged.search(self._nominal, self._descent, budget, self._count(iterations))

    def _winner(self, continuous: Plan, budget: Budget) -> Plan:
        """The best of `continuous`, free pulses, and each of the two followed by the other."""
        nominal, entries = self._nominal, [continuous]
        start = self._as_pulses(continuous, budget)
        weight = min(1.0, _PULSES / sum(len(p.times) for p in start if isinstance(p, Train)))
        rounds = self._count(weight * _SWEEPS)
        self._report(0.25, "free pulses")

        def tick() -> None:
            self._report(self._done + 0.35 / rounds, "free pulses")

        pulsed = free.improve(nominal, start, budget, rounds, self._orders, tick)[1]
        entries.append(pulsed)

        self._report(0.6, "mixtures")
        train, tail = pulsed[0], sum(map(duration, continuous[-2:]))
        if len(continuous) > 2 and isinstance(train, Train):
            cut = int(np.searchsorted(np.cumsum(train.times), duration(train) - tail))
            if 0 < cut < len(train.times):
                mixtures = (
                    [Train(train.orders[:cut], train.times[:cut]), *continuous[-2:]],
                    [*continuous[:-2], Train(train.orders[cut:], train.times[cut:])],
                )
                tried = [polish(nominal, plan, budget, self._count(10)) for plan in mixtures]
                mixed = min(tried, key=lambda scored: scored[0])[1]
                self._report(0.7, "mixtures")
                rounds = round(3 * weight * self._effort)
                entries.append(free.improve(nominal, mixed, budget, rounds, self._orders)[1])
        if self._problem.robust:
            return min(entries, key=self._problem.score)
        return min(entries, key=lambda plan: nominal.exact_loss(nominal.stages(plan)))

    def _as_pulses(self, plan: Plan, budget: Budget) -> list[Part]:
        """One train that spends as long on each order as `plan` does."""
        orders, times = [], []
        for stage in plan:
            assert isinstance(stage, Continuous)
            # Short of a π pulse for every state, so that the search starts with none trapped.
            time = max(0.88 * self._nominal.pi_time(stage.order), self._problem.hardware.min_time)
            count = round(stage.duration / budget.pulse(time))
            orders += [stage.order] * count
            times += [time] * count
        train = Train(np.array(orders or [1]), np.array(times or [budget.total]))
        return stretch(self._nominal, [train], budget)

    def _count(self, steps: float) -> int:
        """`steps`, scaled by the effort."""
        return max(1, round(steps * self._effort))

    def _report(self, done: float, label: str) -> None:
        self._done = done
        self._progress(min(done, 1.0), label)
