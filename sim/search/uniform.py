"""The global search for trains of equal pulses: one count and one pulse time for each order.

A pulse time that is a whole turn for some Fock state traps everything above it, so the landscape
has many local minima. It is therefore scanned in full. The populations after every count of one
stage, times the cost before every count of the next, give a whole pair of stages at once.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from sim._types import Floats
from sim.search import graph
from sim.search.plan import Budget, Part, Plan, Train, pulse_count
from sim.search.polish import fit, polish
from sim.search.problem import Problem

_SPLITS = 20  # ways to share a budget between two stages
_STARTS = 3  # the best local minima of the scan are polished
_ITERATIONS = 12
_POLISHES = 4
_MOVES = 30  # changes of count between two polishes


def search(problem: Problem, orders: Sequence[int], budget: Budget) -> list[Part]:
    """The best uniform trains on `orders`. An order that does not pay gets no pulses."""
    shares = [budget.total / len(orders)] * len(orders)
    times = [problem.pi_time(order) for order in orders]
    found = [(shares, times)]
    pairs = list(range(max(1, len(orders) - 1)))
    for first in pairs if len(orders) <= 2 else pairs[::-1] + pairs[1:] + pairs[-2::-1]:
        found = list(_scan(problem, orders, budget, *found[0], first))
    starts = [_trains(problem, orders, budget, *start) for start in found]
    polished = [polish(problem, plan, budget, _ITERATIONS) for plan in starts]
    return climb(problem, min(polished, key=lambda scored: scored[0])[1], budget)


def climb(problem: Problem, plan: Plan, budget: Budget) -> list[Part]:
    """The nearest optimum of the whole numbers: change counts and polish, until neither helps."""
    score, plan = polish(problem, plan, budget, _ITERATIONS)
    for _ in range(_POLISHES):
        moved = False
        for _ in range(_MOVES):
            scored = [(problem.score(other), other) for other in neighbours(problem, plan, budget)]
            best = min(scored, key=lambda pair: pair[0], default=(math.inf, plan))
            if best[0] > score - 1e-4:
                break
            (score, plan), moved = best, True
        if not moved:
            break
        score, plan = polish(problem, plan, budget, _ITERATIONS)
    return list(plan)


def neighbours(problem: Problem, plan: Plan, budget: Budget, step: int = 1) -> Iterator[list[Part]]:
    """Plans with `step` pulses more or fewer in one stage, which pay for it there or elsewhere."""
    trains = [part for part in plan if isinstance(part, Train)]
    orders = [int(train.lines[0]) for train in trains]
    counts = np.array([len(train.times) for train in trains])
    times = np.array([train.times[0] for train in trains])
    units = step * np.eye(len(trains), dtype=int)
    moves: list[tuple[Floats, Floats]] = []
    for i, unit in enumerate(units):
        for sign in (1, -1):
            changed = counts + sign * unit
            if not budget.per_second:
                moves += [(changed - sign * other, times) for other in units[i + 1 :]]
                continue
            moves.append((changed, times * counts / np.maximum(changed, 1)))
            if len(trains) > 1:
                moves.append((changed, times))
    for changed, lengths in moves:
        other = [Train.of(*t) for t in zip(orders, changed, lengths, strict=True) if t[1] > 0]
        if other and changed.min() >= 0 and _affordable(problem, pulse_count(other), budget):
            yield fit(problem, other, budget)


def _affordable(problem: Problem, count: int, budget: Budget) -> bool:
    shortest = problem.hardware.min_time + problem.hardware.resolution
    return count <= problem.hardware.max_pulses and count * budget.pulse(shortest) <= budget.total


def _trains(
    problem: Problem, orders: Sequence[int], budget: Budget, shares: list[float], times: list[float]
) -> list[Part]:
    """Whole numbers of pulses for these shares of the budget, at least one in all."""
    counts = np.array([share / budget.pulse(t) for share, t in zip(shares, times, strict=True)])
    counts *= min(1, problem.hardware.max_pulses / counts.sum())
    counts = np.diff(np.rint(np.cumsum(counts)), prepend=0).astype(int)
    while counts.any() and not _affordable(problem, counts.sum(), budget):
        counts[counts.argmax()] -= 1
    if not counts.any():
        counts[-1] = 1
    plan = [Train.of(*train) for train in zip(orders, counts, times, strict=True) if train[1]]
    return fit(problem, plan, budget)


def _scan(
    problem: Problem,
    orders: Sequence[int],
    budget: Budget,
    shares: list[float],
    times: list[float],
    first: int,
) -> Iterator[tuple[list[float], list[float]]]:
    """The best local minima over stage `first` and the next one, with the others held."""
    lab, pair = cast(graph.Graph, problem.labs[0]), slice(first, first + 2)
    held = [
        Train.of(order, round(share / budget.pulse(time)), time)
        for order, share, time in zip(orders, shares, times, strict=True)
    ]
    start = lab.after(held[:first], lab.start)
    cost = lab.before(held[first + 2 :], lab.cost)
    share = sum(shares[pair])
    alone = len(orders) == 1
    splits = np.array([share]) if alone else np.linspace(0, share, _SPLITS + 1)
    scaled = replace(budget, total=max(share, 1e-12))

    grids = [_grid(problem, order, scaled, 1.03 if alone else 1.05) for order in orders[pair]]
    states = [_run(problem, orders[first], t, budget, splits, start, False) for t in grids[0]]
    if alone:
        losses = np.array(states)[:, 0] @ cost
        losses = losses[None, :, None]
    else:
        costs = [
            _run(problem, orders[first + 1], t, budget, share - splits, cost, True)
            for t in grids[1]
        ]
        losses = np.stack(states, axis=1) @ np.stack(costs, axis=2)

    best = losses.min(axis=0)
    padded = np.pad(best, 1, constant_values=np.inf)
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).min(axis=(2, 3))
    minima = np.argwhere(best <= around)
    for place in sorted(map(tuple, minima), key=lambda place: best[place])[:_STARTS]:
        split = float(splits[losses[:, place[0], place[1]].argmin()])
        new_shares, new_times = list(shares), list(times)
        new_shares[pair] = [split, share - split][: len(grids)]
        new_times[pair] = [grid[i] for grid, i in zip(grids, place, strict=False)]
        yield new_shares, new_times


def _grid(problem: Problem, order: int, budget: Budget, ratio: float) -> Floats:
    """Pulse times in steps of `ratio`. Below 0.6 of a π pulse, a longer one is always better."""
    longest = problem.longest(order)
    shortest = max(0.6 * problem.pi_time(order), problem.hardware.min_time)
    if budget.per_second:
        longest = min(longest, max(budget.total - budget.per_pulse, problem.hardware.min_time))
        shortest = max(shortest, budget.total / problem.hardware.max_pulses - budget.per_pulse)
    shortest = min(shortest, longest)
    return np.geomspace(shortest, longest, math.ceil(math.log(longest / shortest, ratio)) + 1)


def _run(
    problem: Problem,
    order: int,
    time: float,
    budget: Budget,
    shares: Floats,
    vector: Floats,
    backwards: bool,
) -> Floats:
    """`vector` after spending each of `shares` on these pulses; between counts, interpolated."""
    counts = np.clip(shares / budget.pulse(time), 0, problem.hardware.max_pulses)
    pulses = cast(graph.Graph, problem.labs[0]).pulses(
        Train.of(order, math.ceil(counts.max()), time)
    )
    rows = graph.backward(pulses, vector)[0][::-1] if backwards else graph.forward(pulses, vector)
    below, above = np.floor(counts).astype(int), np.ceil(counts).astype(int)
    return rows[below] + (counts - below)[:, None] * (rows[above] - rows[below])
