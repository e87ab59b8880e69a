"""Several modes as the optimisers see them: quick enough to climb, with exact gradients.

The initial distribution is cut into branches, by how hot each mode is that disturbs the others.
Within a branch the modes are taken to stay independent. That keeps the correlation that matters: an
ion that starts hot in one mode cools slowly in all.

Every part of a plan is a run of steps. A step moves a share a(n, f) of one mode down a sideband,
averaged over the spectators' factor f in each branch. A continuous stage is steps of its steady
rate. In the `realistic` model, each step is followed by the heating and recoil of every mode, as a
diffusion. Modes are not cooled together here; `simulate` judges the finished schedule.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate, pairwise, product
from typing import cast

import numpy as np

from sim._types import Floats
from sim.ion.atom import LINEWIDTH_854
from sim.ion.fock import carrier
from sim.schedule import Continuous
from sim.search.modes.lines import Line, Step
from sim.search.plan import LINES, Menu, Part, Plan, Setting, Train
from sim.solvers import motion

# The shares of a mode that lie above the cuts between its classes, by the number of classes.
_CUTS = {1: (), 2: (0.15,), 3: (0.25, 0.03), 4: (0.3, 0.07, 0.012), 5: (0.4, 0.12, 0.03, 0.006)}
_BLUR_PER_CLASS = 0.035  # the spread of a mode's factor that earns it one more class
_MOST_BRANCHES = 20
_RAREST = 1e-4
_FASTEST = 10  # the diffusion between n and n + 1 stops growing here, so that a step is stable
_STABLE = 0.45  # the most that neighbouring states exchange in one step
_NUDGE = 1e-5


@dataclass(eq=False)
class _Pass:
    """What the way back needs to know of one `Step`."""

    step: Step
    classes: Floats
    shares: Floats
    before: Floats | None  # all populations, if `classes` was worked out from them here
    own: list[Floats] = field(default_factory=list)
    exchanges: list[tuple[Floats, Floats]] = field(default_factory=list)  # causes, and rises


class Branches:
    """The `Model` of several modes.

    A state has a column for each branch, with one mode below the other. Each mode, and each shift
    by a few Fock states, is then one stretch of memory.
    """

    def __init__(self, setting: Setting) -> None:
        self.apparatus, self.errors, self._setting = setting.apparatus, setting.errors, setting
        self._names = list(self.apparatus.modes)
        modes = [self.apparatus.alone(name) for name in self._names]
        sizes = [len(start) for start in setting.starts]
        self._slices = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        factors = [np.abs(carrier(m.eta_729, n)) for m, n in zip(modes, sizes, strict=True)]
        factors = [factor / factor[0] for factor in factors]
        self._start, self._weights = _split(setting.starts, factors)
        self._spectators = [_Spectators(i, setting.starts, factors) for i in range(len(modes))]
        self._line = cache(lambda line: Line(setting, line, self._spectators[line // LINES].grid))

        def per_link(quanta: Iterable[float]) -> Floats:
            links = [np.append(np.minimum(np.arange(1.0, n), _FASTEST), 0) for n in sizes]
            return np.concatenate([q * own for q, own in zip(quanta, links, strict=True)])[:-1]

        # For each pair of neighbouring states, the diffusion by one photon and by one second.
        recoil, heat = map(motion.recoil_quanta, modes), (mode.heating_rate for mode in modes)
        self._diffusion = np.column_stack([per_link(recoil), per_link(heat)])
        # What a step moves, from any state of a mode, scatters one photon and takes no more time.
        self._causes = [np.outer([1, 0], np.ones(size)) for size in sizes]
        self._realistic = setting.model == "realistic"

    def loss(self, plan: Plan) -> float:
        """The objective after `plan`."""
        return self._end(self._forward(self._steps(plan), self._start)[0])[0]

    def gradient(self, plan: Plan, detune_854: bool) -> tuple[float, list[Floats]]:
        """The loss, and its derivatives as `Problem.gradient` lists them."""
        end, passes = self._forward(self._steps(plan), self._start)
        loss, cost = self._end(end)
        effects = iter(self._backward(passes, cost)[1])
        return loss, [self._slopes(part, effects, detune_854) for part in plan]

    def around(self, plan: Plan, index: int) -> tuple[Floats, Sequence[Floats], Floats]:
        """For one train: the populations before it, the costs round each pulse, and the slopes."""
        start = self._forward(self._steps(plan[:index]), self._start)[0]
        end, passes = self._forward(self._steps(plan[index:]), start, afresh=True)
        costs, effects = self._backward(passes, self._end(end)[1])
        slopes = self._slopes(plan[index], iter(effects), False)
        return start, costs[: len(slopes) + 1], slopes

    def menu(self, lines: Sequence[int], times: Floats) -> Menu:
        """The `Menu` of `lines`, each with its own row of `times`."""
        tables = [
            self._line(line).pulses(row).reshape(len(row), -1).astype(np.float32)
            for line, row in zip(lines, times, strict=True)
        ]

        def changes(cost: Floats, before: Floats) -> Floats:
            classes = {line // LINES: self._classes(line // LINES, before) for line in lines}
            worth = [self._worth(n, classes[n // LINES], cost, before) for n in lines]
            pairs = zip(tables, worth, strict=True)
            return np.array([table @ own.astype(np.float32).ravel() for table, own in pairs], float)

        return changes

    def pulse(self, line: int, time: float, cost: Floats, before: Floats) -> tuple[float, Floats]:
        """One entry of a `Menu`, and the populations after that pulse."""
        after, (done,) = self._forward(self._line(line).train(np.array([time])), before)
        worth = self._worth(line, done.classes, cost, before)
        return float(np.vdot(worth, done.step.table)), after

    def _worth(self, line: int, classes: Floats, cost: Floats, before: Floats) -> Floats:
        """What exciting all of each state and class on `line` would add to the loss."""
        own = self._slices[line // LINES]
        gain = _gain(cost[own], line % LINES)
        if self._realistic:
            gain -= self._diffusion[:, 0] @ (_rises(cost) * _rises(before))
        return ((gain * before[own]) @ classes).T

    def _classes(self, mode: int, state: Floats) -> Floats:
        return self._spectators[mode].classes([state[own].T for own in self._slices])

    def _steps(self, plan: Plan) -> list[Step]:
        steps: list[Step] = []
        for part in plan:
            if isinstance(part, Continuous):
                steps += self._stage(part)
            elif part.uniform:
                (step,) = self._line(int(part.lines[0])).train(part.times[:1])
                steps.append(replace(step, count=len(part.times)))
            else:
                each = {
                    n: iter(self._line(n).train(part.times[part.lines == n]))
                    for n in set(part.lines.tolist())
                }
                steps += [next(each[line]) for line in part.lines.tolist()]
        return steps

    def _stage(self, stage: Continuous, count: int | None = None) -> list[Step]:
        line = self._line(LINES * self._names.index(stage.mode) + stage.order)
        return line.stage(cast(Continuous, self.errors.stage(stage)), count)

    def _end(self, state: Floats) -> tuple[float, Floats]:
        """The loss of a final state, and its derivative."""
        costs = self._setting.costs
        means = np.array([c @ state[own] for own, c in zip(self._slices, costs, strict=True)])
        if self._setting.objective == "nbar":
            losses, others = means.sum(axis=0), np.ones(means.shape)
        else:
            losses = 1 - (1 - means).prod(axis=0)
            others = np.array([np.delete(1 - means, i, 0).prod(axis=0) for i in range(len(means))])
        slopes = [np.outer(c, self._weights * o) for o, c in zip(others, costs, strict=True)]
        return float(self._weights @ losses), np.vstack(slopes)

    def _forward(
        self, steps: Sequence[Step], state: Floats, afresh: bool = False
    ) -> tuple[Floats, list[_Pass]]:
        """The state after `steps`. The spectators are looked at when the mode changes.

        With `afresh` they are looked at for every step, so that every cost on the way back is
        complete.
        """
        state, last = state.copy(), -1
        passes: list[_Pass] = []
        for step in steps:
            mode, order = divmod(step.line, LINES)
            look = afresh or mode != last or step.count != 1
            classes = self._classes(mode, state) if look else passes[-1].classes
            done = _Pass(step, classes, step.table.T @ classes.T, state.copy() if look else None)
            own, last = state[self._slices[mode]], mode
            steady = np.array([[step.carrier], [step.time]])
            for _ in range(step.count):
                done.own.append(own.copy())
                moved = done.shares * own
                own -= moved
                own[:-order] += moved[order:]
                if self._realistic:
                    causes, rises = self._causes[mode].dot(moved) + steady, _rises(state)
                    done.exchanges.append((causes, rises))
                    self._exchange(state, causes, rises)
            passes.append(done)
        return state, passes

    def _exchange(self, columns: Floats, causes: Floats, rises: Floats) -> None:
        """Diffuse in place. `causes` are each branch's photons, and below them its seconds."""
        flows = self._diffusion.dot(causes)
        np.minimum(flows, _STABLE, out=flows)
        flows *= rises
        columns[:-1] += flows
        columns[1:] -= flows

    def _backward(self, passes: Sequence[_Pass], cost: Floats) -> tuple[list[Floats], list[Step]]:
        """The costs round each step, and the loss's derivatives by each step's fields."""
        costs, effects, by_class = [cost], [], np.zeros(1)
        for done in reversed(passes):
            mode, order = divmod(done.step.line, LINES)
            cost = cost.copy()
            own, worth = cost[self._slices[mode]], np.zeros(done.shares.shape)
            by_cause = np.zeros((2, len(done.classes)))
            for index in reversed(range(done.step.count)):
                if self._realistic:
                    (causes, rises), climbs = done.exchanges[index], _rises(cost)
                    self._exchange(cost, causes, climbs)
                    climbs *= rises
                    by_cause -= (saved := self._diffusion.T.dot(climbs))
                gain = _gain(own, order)
                if self._realistic:
                    gain -= saved[0]
                worth += gain * done.own[index]
                gain *= done.shares
                own += gain
            by_class = by_class + (done.step.table @ worth).T
            if done.before is not None:
                parts = [done.before[each].T for each in self._slices]
                for index, change in self._spectators[mode].backward(parts, by_class):
                    cost[self._slices[index]] += change.T
                by_class = np.zeros(1)
            by_photon, by_time = by_cause.sum(axis=1).tolist()
            effects.append(Step(done.step.line, (worth @ done.classes).T, by_time, by_photon))
            costs.append(cost)
        return costs[::-1], effects[::-1]

    def _slopes(self, part: Part, effects: Iterator[Step], detune_854: bool) -> Floats:
        """The derivatives for one part, which takes its own steps from `effects`."""
        if isinstance(part, Train):
            count = 1 if part.uniform else len(part.times)
            own, slopes = [next(effects) for _ in range(count)], np.empty(count)
            for line in set(part.lines.tolist()):
                places = np.flatnonzero(part.lines[:count] == line)
                changes = self._line(line).train(part.times[places], slope=True)
                slopes[places] = [own[i].dot(c) for i, c in zip(places, changes, strict=True)]
            return np.repeat(slopes * count / len(part.times), len(part.times) // count)
        steps = self._stage(part)
        own = [next(effects) for _ in steps]
        nudged = [
            replace(part, duration=part.duration * (1 + _NUDGE)),
            replace(part, rabi_854=part.rabi_854 * math.exp(_NUDGE)),
            replace(part, detuning_854=part.detuning_854 + _NUDGE * LINEWIDTH_854),
        ][: 2 + detune_854]
        tried = [steps, *(self._stage(other, steps[0].count) for other in nudged)]
        values = np.array([sum(map(Step.dot, own, each)) for each in tried])
        return (values[1:] - values[0]) / _NUDGE / [part.duration, 1, 1][: len(nudged)]


class _Spectators:
    """The factor that the other modes put on one mode's Rabi frequency, as weights on a `grid`.

    Factors are counted from their value in the ground state, so the grid begins at 1.
    """

    def __init__(self, driven: int, starts: Sequence[Floats], factors: Sequence[Floats]) -> None:
        self._others = [i for i in range(len(starts)) if i != driven]
        likely = [np.cumsum(starts[i]) - starts[i] < 0.998 for i in self._others]
        spans = [1 - factors[i][own].min() for i, own in zip(self._others, likely, strict=True)]
        span = float(np.clip(math.hypot(*spans), 1e-3, 1))
        self.grid: Floats = 1 - span * np.linspace(0, 1, 2 + round(10 * math.sqrt(span))) ** 1.6
        self._hats = [self._on_grid(factors[i]) for i in self._others]
        self._times = self._on_grid(np.outer(self.grid, self.grid))

    def _on_grid(self, factors: Floats) -> Floats:
        hats = [np.interp(-factors, -self.grid, unit) for unit in np.eye(len(self.grid))]
        return np.stack(hats, axis=-1)

    def classes(self, populations: Sequence[Floats]) -> Floats:
        """For each branch, the weight of each factor."""
        return self._products(populations)[1][-1]

    def backward(self, populations: Sequence[Floats], cost: Floats) -> Iterator[tuple[int, Floats]]:
        """From the derivative by `classes`, that by each spectator's populations."""
        each, products = self._products(populations)
        for place in range(len(each) - 1, 0, -1):
            pairs = np.tensordot(cost, self._times, axes=(1, 2))
            yield (
                self._others[place],
                (products[place - 1][:, None] @ pairs)[:, 0] @ self._hats[place].T,
            )
            cost = (pairs @ each[place][:, :, None])[:, :, 0]
        yield self._others[0], cost @ self._hats[0].T

    def _products(self, populations: Sequence[Floats]) -> tuple[list[Floats], list[Floats]]:
        """The weights of each spectator's factor, and of the running product of those."""
        each = [populations[i] @ hats for i, hats in zip(self._others, self._hats, strict=True)]
        table = self._times.reshape(-1, len(self.grid))

        def times(a: Floats, b: Floats) -> Floats:
            return (a[:, :, None] * b[:, None]).reshape(len(a), -1) @ table

        return each, list(accumulate(each, times))


def _split(starts: Sequence[Floats], factors: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The initial state, and each branch's weight."""
    pairs = zip(starts, factors, strict=True)
    blurs = np.array([np.sqrt(p @ (f - p @ f) ** 2) for p, f in pairs])
    counts = np.minimum(1 + blurs / _BLUR_PER_CLASS, max(_CUTS)).astype(int)
    while counts.prod() > _MOST_BRANCHES:
        counts[np.argmax((counts - 1) / np.sqrt(blurs + 1e-9))] -= 1
    pieces = []
    for start, count in zip(starts, counts.tolist(), strict=True):
        above = 1 - np.cumsum(start) + start
        classes = np.searchsorted(-np.array(_CUTS[count]), -above)
        pieces.append([start * (classes == index) for index in range(count)])
    branches = [(math.prod(p.sum() for p in parts), parts) for parts in product(*pieces)]
    kept = [(weight, parts) for weight, parts in branches if weight > _RAREST]
    weights = np.array([weight for weight, _ in kept])
    columns = [np.concatenate([p / p.sum() for p in parts]) for _, parts in kept]
    return np.column_stack(columns), weights / weights.sum()


def _gain(cost: Floats, order: int) -> Floats:
    """How the cost of each state of one mode changes if it goes down by `order`."""
    gain = np.zeros(cost.shape)
    np.subtract(cost[:-order], cost[order:], out=gain[order:])
    return gain


def _rises(columns: Floats) -> Floats:
    """From each state to the next."""
    return columns[1:] - columns[:-1]
