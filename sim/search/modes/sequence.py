"""The search for the sequence in which several modes take their turns.

Hot spectators slow a stage down, and cooling one mode heats the rest. So it pays to cool each a
little, and come back. Continuous stages find the sequence and the shares of the time, because their
landscape is smooth; pulses then start from those.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from sim.ion.atom import LINEWIDTH_854
from sim.schedule import Continuous
from sim.search import staged
from sim.search.plan import Budget, Part, Plan, Train, duration, pulse_count
from sim.search.polish import fit, polish, stretch
from sim.search.problem import Problem

_ITERATIONS = 12
_WORTHWHILE = 0.01  # in the score: what one more round of stages has to gain
_FIRST_LOOK = 5  # iterations after which the two best sequences are compared
_REVISIT = 0.35  # what a later turn on the same sideband gets at first, beside the one before
_LENGTHS = 1.25 ** np.arange(-1.0, 7.0)  # pulse times to try, in shortest π times
_COVERED = 0.99  # the share of a mode by which its need of time is judged


def continuous(
    problem: Problem,
    orders: Mapping[str, Sequence[int]],
    budget: Budget,
    iterations: int = _ITERATIONS,
    encores: int = 1,
) -> list[Part]:
    """The best stages in which the modes take turns, each going through its own `orders`.

    Every mode comes back to its last order once, and up to `encores` times more if that pays.
    """
    turns = _best_turns(list(orders), lambda t: problem.score(_guess(problem, orders, t, budget)))
    starts = [_guess(problem, orders, turn, budget) for turn in turns]
    tried = [polish(problem, start, budget, min(_FIRST_LOOK, iterations)) for start in starts]
    score, plan = min(tried, key=lambda scored: scored[0])
    for _ in range(encores if len(orders) > 1 else 0):
        if len(plan) + len(orders) > _most_stages(problem, budget):
            break
        last = [part for part in plan[-len(orders) :] if isinstance(part, Continuous)]
        again = [replace(stage, duration=stage.duration * _REVISIT) for stage in last]
        longer = polish(problem, [*plan, *again], budget, min(_FIRST_LOOK, iterations))
        if longer[0] > score - _WORTHWHILE:
            break
        score, plan = longer
    return staged.refine(problem, plan, budget, iterations)


def uniform(problem: Problem, stages: Plan, budget: Budget) -> list[Part]:
    """Trains of equal pulses that begin with the sequence and the times of continuous `stages`."""
    lines = [problem.line(s.mode, s.order) for s in stages if isinstance(s, Continuous)]
    times = [duration(stage) for stage in stages]

    def train(index: int, length: float) -> Train:
        line = lines[index]
        time = float(
            np.clip(
                length * problem.pi_time(line), problem.hardware.min_time, problem.longest(line)
            )
        )
        count = max(1, round(times[index] / time))
        return Train.of(line, count, times[index] / count)

    # A length is judged with the later stages still continuous, and at the same time spent.
    plan = list(stages)
    for index in range(len(plan)):
        tried = [[*plan[:index], train(index, x), *plan[index + 1 :]] for x in _LENGTHS]
        plan = min(tried, key=problem.score)
    while len(plan) > 1 and len(plan) > _most_pulses(problem, budget):
        plan.remove(min(plan, key=duration))
    return stretch(problem, plan, budget)


def recount(problem: Problem, plan: Plan, budget: Budget) -> list[Part]:
    """The nearest optimum of uniform trains, by changing each count in turn and polishing."""
    score, plan = polish(problem, plan, budget, 8)
    for step in (0.15, 0.05):
        for index in reversed(range(len(plan))):
            for other in _recounted(problem, plan, index, step, budget):
                if (found := problem.score(other)) < score:
                    score, plan = found, other
                    break
        score, plan = polish(problem, plan, budget, 8)
    return list(plan)


def _most_stages(problem: Problem, budget: Budget) -> int:
    return max(1, int(budget.total / (2 * problem.hardware.min_time)))


def _most_pulses(problem: Problem, budget: Budget) -> int:
    shortest = problem.hardware.min_time + problem.hardware.resolution
    return min(problem.hardware.max_pulses, int(budget.total / budget.pulse(shortest)))


def _recounted(
    problem: Problem, plan: Plan, index: int, step: float, budget: Budget
) -> Iterator[list[Part]]:
    """`plan` with the share `step` more or fewer pulses in one train. The largest other pays."""
    trains = [part for part in plan if isinstance(part, Train)]
    counts = np.array([len(train.times) for train in trains])
    costs = np.array([budget.pulse(train.times[0]) for train in trains])
    payer = int(np.argmax(np.where(np.arange(len(trains)) == index, -1, counts * costs)))
    for sign in (1, -1):
        changed, extra = counts.copy(), sign * max(1, round(step * counts[index]))
        changed[index] += extra
        if payer != index or not budget.per_second:
            changed[payer] -= round(extra * costs[index] / costs[payer])
        other = [
            Train.of(t.lines[0], n, t.times[0])
            for t, n in zip(trains, changed, strict=True)
            if n > 0
        ]
        if (
            changed.min() >= 0
            and changed[payer]
            and pulse_count(other) <= _most_pulses(problem, budget)
        ):
            yield fit(problem, other, budget)


def _best_turns(modes: list[str], score: Callable[[Sequence[str]], float]) -> list[Sequence[str]]:
    """The two best sequences of `modes`: of all, or of those on the way as neighbours swap."""
    if len(modes) <= 3:
        return [*sorted(permutations(modes), key=score)[:2]]
    scores = {tuple(modes): score(modes)}
    for _ in range(2):
        for i in range(len(modes) - 1):
            best = min(scores, key=scores.__getitem__)
            swapped = (*best[:i], best[i + 1], best[i], *best[i + 2 :])
            scores[swapped] = scores[swapped] if swapped in scores else score(swapped)
    return [*sorted(scores, key=scores.__getitem__)[:2]]


def _guess(
    problem: Problem,
    orders: Mapping[str, Sequence[int]],
    turn: Sequence[str],
    budget: Budget,
) -> list[Part]:
    """Stages with the modes in the sequence `turn`. Each gets the time that it seems to need."""
    placed = []
    for rank, mode in enumerate(turn):
        own = [*orders[mode], orders[mode][-1]] if len(turn) > 1 else [*orders[mode]]
        lines = [problem.line(mode, order) for order in own]
        # An order is worth its time if it removes quanta faster than the first.
        speeds = np.array([o / problem.pi_time(n) for o, n in zip(own, lines, strict=True)])
        repeats = np.array([own[:i].count(order) for i, order in enumerate(own)])
        shares = (speeds / speeds.max()) ** 2 * _REVISIT**repeats
        shares = np.maximum(shares, 0.02) * problem.needs(mode, _COVERED) / shares.sum()
        for i, line in enumerate(lines):
            rabi = 0.8 ** repeats[i] * math.sqrt(LINEWIDTH_854 / (2 * problem.pi_time(line)))
            stage = problem.continuous(
                line, shares[i], np.clip(rabi, *problem.hardware.rabi_854_range)
            )
            placed.append((i - len(lines), rank, stage))
    most = _most_stages(problem, budget)
    return fit(problem, [entry[-1] for entry in sorted(placed)][-most:], budget)
