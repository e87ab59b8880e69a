"""The search for continuous stages: the 854 setting and the share of the time for each."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sim.ion.atom import LINEWIDTH_854
from sim.schedule import Continuous
from sim.search.plan import Budget, Part, Plan, duration
from sim.search.polish import fit, polish
from sim.search.problem import Problem

_ITERATIONS = 25
_STRENGTHS = (0.5, 0.75, 1.0, 1.25, 1.8)
_HARMLESS = 1e-3  # in the score: a thousandth of the loss
_MINOR = 0.03  # a stage that shrinks to this share of the time is dropped, if that does no harm


def search(
    problem: Problem, orders: Sequence[int], budget: Budget, iterations: int = _ITERATIONS
) -> list[Part]:
    """The best stages on `orders`, with the 854 on resonance.

    The 854 is best when it empties level 1 about as fast as the 729 fills it. A scan round that
    guess finds the basin, of which there is only one; another finds the leading orders that
    deserve little of the time.
    """
    orders = orders[-max(1, int(budget.total / (2 * problem.hardware.min_time))) :]
    low, high = problem.hardware.rabi_854_range

    def guess(strength: float, minor: int) -> list[Part]:
        plan = []
        for index, order in enumerate(orders):
            matched = math.sqrt(LINEWIDTH_854 / (2 * problem.pi_time(order)))
            # A repeat of an order meets a colder ion, whose sideband is weaker.
            rabi = np.clip(strength * matched * 0.8 ** orders[:index].count(order), low, high)
            share = 0.25 ** max(0, minor - index) / orders.count(order)
            plan.append(problem.continuous(order, share * budget.total, rabi))
        return fit(problem, plan, budget)

    minor = min(range(len(set(orders))), key=lambda minor: problem.score(guess(1.0, minor)))
    start = min((guess(strength, minor) for strength in _STRENGTHS), key=problem.score)
    return refine(problem, start, budget, iterations)


def refine(
    problem: Problem, plan: Plan, budget: Budget, iterations: int = _ITERATIONS
) -> list[Part]:
    """The nearest optimum, without the stages that it has no use for."""
    return _prune(problem, *polish(problem, plan, budget, iterations), budget)


def _prune(problem: Problem, score: float, plan: list[Part], budget: Budget) -> list[Part]:
    while len(plan) > 1:
        least = min(plan, key=duration)
        if duration(least) > _MINOR * budget.total + 2 * problem.hardware.min_time:
            break
        kept = fit(problem, [part for part in plan if part is not least], budget)
        if problem.score(kept) > score + _HARMLESS:
            break
        plan = kept
    return plan


def detune(problem: Problem, plan: Plan, budget: Budget) -> list[Part]:
    """`plan`, or a better one with the 854 off resonance.

    Resonance is a stationary point, so the search starts half a linewidth to either side, at the
    same effective linewidth.
    """
    found = [(problem.score(plan) - 1e-4, list(plan))]
    for side in (-0.5, 0.5):
        start = [
            replace(part, rabi_854=part.rabi_854 * math.sqrt(2), detuning_854=side * LINEWIDTH_854)
            for part in plan
            if isinstance(part, Continuous)
        ]
        found.append(polish(problem, start, budget, _ITERATIONS, detune_854=True))
    return min(found, key=lambda scored: scored[0])[1]
