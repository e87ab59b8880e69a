"""Local optimisation of every time and 854 setting in a plan, within a budget."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from sim._types import Floats
from sim.ion.atom import LINEWIDTH_854
from sim.schedule import MAX_TIME, Continuous
from sim.search.plan import Budget, Part, Plan, Train, duration, pulse_count
from sim.search.problem import Problem

_MAX_DETUNING = 3.0  # of the 854, in linewidths
_FIRST_STEP = 0.1
# An iteration that improves the score by less than this is the last. The searches see the
# `realistic` model only roughly, so further digits of its score would not survive `simulate`.
_TOLERANCE, _REALISTIC_TOLERANCE = 3e-6, 1e-4


def fit(problem: Problem, plan: Plan, budget: Budget) -> list[Part]:
    """`plan` with all its times scaled by one factor, to spend the budget."""
    variables = _Variables(problem, plan, budget, detune_854=False)
    return variables.plan(variables.start)


def stretch(problem: Problem, plan: Plan, budget: Budget) -> list[Part]:
    """`plan` for another budget: the same kind of pulses, but more or fewer of them."""
    factor = min(
        budget.total / budget.spent(plan), problem.hardware.max_pulses / max(1, pulse_count(plan))
    )
    parts: list[Part] = []
    for part in plan:
        if isinstance(part, Continuous):
            parts.append(replace(part, duration=min(part.duration * factor, MAX_TIME)))
            continue
        parts.append(_resampled(part, max(1, math.floor(len(part.times) * factor + 0.3))))
    most = problem.hardware.max_pulses if budget.per_second else round(budget.total)
    while (spare := most - pulse_count(parts)) < 0 or (spare and not budget.per_second):
        # Rounding has left the count off. The longest train makes up for it.
        trains = [(len(p.times), i, p) for i, p in enumerate(parts) if isinstance(p, Train)]
        count, index, train = max(trains)
        parts[index : index + 1] = [_resampled(train, count + spare)] if count + spare > 0 else []
    return fit(problem, parts, budget)


def _resampled(train: Train, count: int) -> Train:
    places = np.rint(np.linspace(len(train.times) - 1, 0, count)[::-1]).astype(int)
    return Train(train.lines[places], train.times[places], train.uniform)


def polish(
    problem: Problem,
    plan: Plan,
    budget: Budget,
    iterations: int,
    *,
    detune_854: bool = False,
) -> tuple[float, list[Part]]:
    """The score and plan after at most `iterations` of L-BFGS. Counts and lines stay."""
    variables = _Variables(problem, plan, budget, detune_854)
    seen: dict[bytes, tuple[float, list[Part], Floats]] = {}

    def evaluate(x: Floats) -> tuple[float, Floats]:
        if x.tobytes() not in seen:
            trial = variables.plan(x)
            score, slopes = problem.gradient(trial, detune_854)
            seen[x.tobytes()] = score, trial, variables.gradient(x, slopes)
        score, _, slope = seen[x.tobytes()]
        return score, slope

    # L-BFGS-B's first step is the gradient itself, which must not be too short to show progress.
    first, slope = evaluate(variables.start)
    scale = float(np.clip(_FIRST_STEP / (np.linalg.norm(slope) + 1e-30), 1, 1e4))

    def objective(x: Floats) -> tuple[float, Floats]:
        score, slope = evaluate(x)
        return scale * (score - first), scale * slope

    options = {"maxiter": iterations, "maxfun": iterations + 3, "maxls": 6, "maxcor": 20}
    tolerance = _REALISTIC_TOLERANCE if problem.model == "realistic" else _TOLERANCE
    minimize(
        objective,
        variables.start,
        jac=True,
        method="L-BFGS-B",
        bounds=variables.bounds,
        options=options | {"ftol": tolerance * scale, "gtol": 1e-6},
    )
    return min(seen.values(), key=lambda entry: entry[0])[:2]


class _Variables:
    """A plan as a vector: the logarithms of its times, and then its 854 settings.

    The times are scaled together to spend the budget, so the search needs no constraint. Each
    variable is weighted by the root of its share of the time, which evens out the curvatures.
    """

    def __init__(self, problem: Problem, plan: Plan, budget: Budget, detune_854: bool) -> None:
        self._plan, self._settings = plan, 1 + detune_854
        self._time = (
            budget.total - budget.per_pulse * pulse_count(plan) if budget.per_second else None
        )
        self._shortest = problem.hardware.min_time + problem.hardware.resolution
        times, counts, longest, settings, shares, limits = [], [], [], [], [], []
        for part in plan:
            if isinstance(part, Train):
                free = 1 if part.uniform else len(part.times)
                times += part.times[:free].tolist()
                counts += [len(part.times) // free] * free
                by_line = {line: problem.longest(line) for line in set(part.lines.tolist())}
                longest += [by_line[line] for line in part.lines[:free].tolist()]
                continue
            times.append(part.duration)
            counts.append(1)
            longest.append(MAX_TIME / 2)
            settings += [math.log(part.rabi_854), part.detuning_854 / LINEWIDTH_854][
                : self._settings
            ]
            shares += [duration(part)] * self._settings
            limits += [np.log(problem.hardware.rabi_854_range), (-_MAX_DETUNING, _MAX_DETUNING)][
                : self._settings
            ]
        self._counts, self._longest = np.array(counts), np.array(longest)
        shares = np.append(self._counts * times, shares) / (self._counts @ times)
        self._weights = 8 * np.sqrt(np.maximum(shares, 0.1 / len(shares)))
        limits = [(math.log(self._shortest), math.log(time)) for time in longest] + limits
        self.bounds = np.array(limits) * self._weights[:, None]
        self.start = np.clip(np.append(np.log(times), settings) * self._weights, *self.bounds.T)

    def _times(self, x: Floats) -> tuple[Floats, Floats]:
        """The times, and a mask of those that no limit holds."""
        times = np.exp((x / self._weights)[: len(self._counts)])
        free = np.ones(len(times))
        while self._time is not None and free.any():
            left = self._time - self._counts @ (times * (1 - free))
            times = np.where(free, times * left / (self._counts @ (times * free)), times)
            held = np.clip(times, self._shortest, self._longest)
            if (held == times).all():
                break
            times, free = held, free * (held == times)
        return times, free

    def plan(self, x: Floats) -> list[Part]:
        times = self._times(x)[0]
        settings = iter((x / self._weights)[len(times) :].reshape(-1, self._settings))
        parts: list[Part] = []
        for part in self._plan:
            used = 1 if isinstance(part, Continuous) or part.uniform else len(part.times)
            own, times = times[:used], times[used:]
            if isinstance(part, Train):
                parts.append(replace(part, times=own.repeat(len(part.times) // used)))
                continue
            log_rabi, *detuning = next(settings)
            detuning_854 = detuning[0] * LINEWIDTH_854 if detuning else part.detuning_854
            parts.append(
                replace(
                    part, duration=own[0], rabi_854=math.exp(log_rabi), detuning_854=detuning_854
                )
            )
        return parts

    def gradient(self, x: Floats, slopes: list[Floats]) -> Floats:
        by_time, by_setting = [], []
        for part, slope in zip(self._plan, slopes, strict=True):
            if isinstance(part, Continuous):
                by_time.append(slope[:1])
                by_setting.append(slope[1:])
            else:
                by_time.append(slope.sum(keepdims=True) if part.uniform else slope)
        times, free = self._times(x)
        by_log = np.concatenate(by_time) * times * free
        if self._time is not None and free.any():
            spent = self._counts * times * free
            by_log -= by_log.sum() * spent / spent.sum()
        return np.concatenate([by_log, *by_setting]) / self._weights
