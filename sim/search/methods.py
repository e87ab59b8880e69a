"""The pulsed and the continuous optimiser, put together from their searches."""

from collections.abc import Callable, Sequence

import numpy as np

from sim.schedule import Stage
from sim.search import free, staged, uniform
from sim.search.modes import sequence
from sim.search.plan import Budget, Plan, pulse_count
from sim.search.polish import polish
from sim.search.problem import Problem
from sim.search.target import first_guess, shortest

_SWEEPS = 6
_MODE_SWEEPS = 5
_ITERATIONS = 200


def pulsed(
    problem: Problem,
    orders: Sequence[int],
    free_times: bool,
    time: float | None,
    pulses: int | None,
    target: float | None,
) -> tuple[Stage, ...]:
    """Scan for equal pulses on the nominal apparatus, and refine those."""
    nominal, most = problem.nominal(), problem.hardware.max_pulses

    def refine(plan: Plan, budget: Budget) -> Plan:
        if problem.several and not free_times:
            return sequence.recount(problem, plan, budget)
        if problem.several:
            lines = [problem.line(mode, order) for mode in problem.cooled for order in orders]
            plan = free.improve(nominal, plan, budget, _MODE_SWEEPS, lines)[1]
            return polish(problem, plan, budget, _ITERATIONS // 8)[1] if problem.robust else plan
        if free_times:
            # Sweeps differ only in the price of time, which a count of pulses does not pay.
            plan = free.improve(nominal, plan, budget, _SWEEPS if budget.per_second else 1)[1]
            return polish(problem, plan, budget, _ITERATIONS // len(problem.labs))[1]
        return _dodge_carrier(problem, uniform.climb(problem, plan, budget), budget)

    def first(budget: Budget) -> Plan:
        if not problem.several:
            return uniform.search(nominal, orders, budget)
        pulse = np.mean([problem.pi_time(problem.line(mode, 1)) for mode in problem.cooled])
        time = budget.total if budget.per_second else 1.5 * budget.total * pulse
        own = dict.fromkeys(problem.cooled, orders)
        return sequence.uniform(nominal, sequence.continuous(nominal, own, Budget(time), 6), budget)

    def search(budget: Budget) -> Plan:
        plan = first(budget)
        plan = refine(free.release(plan) if free_times else plan, budget)
        if budget.per_second and pulse_count(plan) > 0.9 * most:
            # Out of pulses: stretching them to fill the time may be worse than stopping early.
            counted = search(Budget(most, per_second=0, per_pulse=1))
            if budget.spent(counted) <= budget.total:
                return min(plan, counted, key=problem.score)
        return plan

    if pulses is not None:
        return problem.stages(search(Budget(pulses, per_second=0, per_pulse=1)))
    return _solve(problem, time, target, search, refine)


def continuous(
    problem: Problem,
    orders: Sequence[int],
    detune_854: bool,
    time: float | None,
    target: float | None,
) -> tuple[Stage, ...]:
    """Search on the nominal apparatus with the 854 on resonance, and refine that."""
    nominal = problem.nominal()

    def refine(plan: Plan, budget: Budget) -> Plan:
        return staged.refine(problem, plan, budget)

    def search(budget: Budget) -> Plan:
        plan: Plan
        if problem.several:
            plan = sequence.continuous(nominal, dict.fromkeys(problem.cooled, orders), budget)
        else:
            plan = staged.search(nominal, orders, budget)
        if problem.robust:
            plan = refine(plan, budget)
        return staged.detune(problem, plan, budget) if detune_854 else plan

    return _solve(problem, time, target, search, refine)


def _solve(
    problem: Problem,
    time: float | None,
    target: float | None,
    search: Callable[[Budget], Plan],
    refine: Callable[[Plan, Budget], Plan],
) -> tuple[Stage, ...]:
    if target is not None:
        return problem.stages(
            shortest(problem, target, first_guess(problem, target), search, refine)
        )
    assert time is not None
    return problem.stages(search(Budget(time)))


def _dodge_carrier(problem: Problem, plan: Plan, budget: Budget) -> Plan:
    """Choose among nearby counts by the full model, which the search has seen only smoothed.

    The off-resonant carrier leaves least behind when a pulse lasts whole trap periods.
    """
    if problem.model != "realistic" or problem.robust:
        return plan
    nearby = [other for step in (1, 2) for other in uniform.neighbours(problem, plan, budget, step)]
    return min([plan, *nearby], key=lambda other: problem.exact_loss(problem.stages(other)))
