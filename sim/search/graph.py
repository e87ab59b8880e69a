"""One mode as the optimisers see it: a graph of Fock states, with exact gradients.

A pulse of order m is p ← p + Mₘ·(a(τ)∘p), where a(τ) is the share of each state that it excites
and Mₘ moves that share down. In the `ideal` and `published` models this is exact. In the
`realistic` one, Mₘ includes recoil, and heating and the off-resonant carrier are a diffusion
after each pulse, which averages out the carrier's wiggles in τ. Continuous stages are solved as
`simulate` solves them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dgbmv
from scipy.linalg.lapack import dptsv

from sim._types import TWO_PI, Floats
from sim.ion.apparatus import Apparatus
from sim.ion.atom import LINEWIDTH_854
from sim.ion.fock import coupling
from sim.schedule import Continuous
from sim.search.plan import Menu, Plan, Setting, Train, duration
from sim.solvers import band, motion
from sim.solvers.fast import LinearMap, continuous_map, flopping
from sim.solvers.pulse import Pairs

_KNOTS_PER_PI = 8
_STEP = 1e-4  # relative, of the finite differences on a continuous stage


class Sideband:
    """Pulses on one red sideband, of any length up to `longest`."""

    def __init__(
        self,
        apparatus: Apparatus,
        order: int,
        detuning: float,
        size: int,
        realistic: bool,
        longest: float,
    ) -> None:
        self._amplitude, self._frequency = flopping(apparatus, order, detuning, size)
        self._spline: Callable[..., Floats] | None = None
        landing = motion.quench(apparatus, size) if realistic else np.ones((size, 1))
        self._below = band.half_width(landing)
        self._above = self._below + order
        self._move = np.zeros((size, self._below + self._above + 1))
        self._move[order:, : landing.shape[1]] = landing[:-order]
        self._move[order:, self._above] -= 1
        self._move = self._move.T
        self.leak = np.zeros(size - 1)
        if realistic:
            from scipy.interpolate import CubicSpline

            offset = detuning - order * apparatus.mode_frequency
            pairs = Pairs(apparatus, apparatus.rabi_729, offset, size)
            knots = math.ceil(_KNOTS_PER_PI * longest * self._frequency.max() * 2 / math.pi) + 3
            times = np.linspace(0, longest, knots)
            self._spline = CubicSpline(times, [pairs.transfer(t)[pairs.ground] for t in times])
            carrier = apparatus.rabi_729 * coupling(apparatus.eta_729, 0, size - 1)
            kick = landing[0] @ np.arange(-self._below, self._below + 1)
            kick += apparatus.eta_729 * (apparatus.eta_729 / 4 + apparatus.eta_854)
            self.leak = abs(kick) * carrier**2 / (carrier**2 + offset**2) / 2

    def excited(self, times: Floats) -> Floats:
        """a(τ), one row for each time."""
        if self._spline:
            return self._spline(times)
        return self._amplitude * np.sin(np.outer(times, self._frequency)) ** 2

    def slope(self, times: Floats) -> Floats:
        """da/dτ, one row for each time."""
        if self._spline:
            return self._spline(times, 1)
        return self._amplitude * self._frequency * np.sin(np.outer(2 * times, self._frequency))

    def cool(self, populations: Floats, excited: Floats) -> Floats:
        """p + M·(a∘p)."""
        size, moved = len(populations), excited * populations
        return dgbmv(
            size, size, self._below, self._above, 1, self._move, moved, 1, 0, 1, populations
        )

    def gain(self, cost: Floats) -> Floats:
        """Mᵀ·cost: how the cost of each state changes if it is excited."""
        size = len(cost)
        return dgbmv(size, size, self._below, self._above, 1, self._move, cost, trans=1)


Pulse = tuple[Sideband, Floats, tuple[Floats, Floats] | None]


@dataclass(frozen=True)
class _Lowest:
    """A `stage` on the lowest `size` states, which leaves the others alone."""

    stage: LinearMap
    size: int

    def forward(self, populations: Floats) -> Floats:
        return np.append(self.stage.forward(populations[: self.size]), populations[self.size :])

    def backward(self, cost: Floats) -> Floats:
        return np.append(self.stage.backward(cost[: self.size]), cost[self.size :])


class Graph:
    """The `Model` of one mode."""

    def __init__(self, setting: Setting) -> None:
        self.apparatus, self.errors, self._model = setting.apparatus, setting.errors, setting.model
        (self.start,), (self.cost,) = setting.starts, setting.costs
        apparatus, size = setting.apparatus, len(self.start)
        self._realistic, self._links = setting.model == "realistic", np.arange(1.0, size)
        self._heating, self._noise = apparatus.heating_rate, math.pi * apparatus.linewidth_729
        self._only_ground = self._realistic and setting.objective == "ground"
        self._recoil = motion.recoil_quanta(apparatus)

        @cache
        def sideband(order: int) -> Sideband:
            detuning = setting.detuning(order) + setting.errors.detuning_729
            return Sideband(
                apparatus, order, detuning, size, self._realistic, setting.longest(order)
            )

        self._sideband = sideband

    def loss(self, plan: Plan) -> float:
        """The objective after `plan`."""
        return float(self.cost @ self.after(plan, self.start))

    def around(self, plan: Plan, index: int) -> tuple[Floats, Sequence[Floats], Floats]:
        """For one train: the populations before it, the costs round each pulse, and the slopes."""
        train, start = cast(Train, plan[index]), self.after(plan[:index], self.start, plan[index:])
        pulses = self.pulses(train)
        costs, gains = backward(pulses, self.before(plan[index + 1 :], self.cost))
        return start, list(costs), self._slopes(train, forward(pulses, start), costs, gains)

    def menu(self, lines: Sequence[int], times: Floats) -> Menu:
        """The `Menu` of `lines`, each with its own row of `times`."""
        sidebands = [*map(self._sideband, lines)]
        tables = np.array([own.excited(row) for own, row in zip(sidebands, times, strict=True)])
        gains: dict[int, tuple[Floats, Floats]] = {}

        def changes(cost: Floats, before: Floats) -> Floats:
            if id(cost) not in gains:  # A sweep asks twice about each cost.
                gains[id(cost)] = cost, np.array([sideband.gain(cost) for sideband in sidebands])
            return (tables @ (gains[id(cost)][1] * before)[:, :, None])[:, :, 0]

        return changes

    def pulse(self, line: int, time: float, cost: Floats, before: Floats) -> tuple[float, Floats]:
        """One entry of a `Menu`, and the populations after that pulse."""
        (pulse,) = self.pulses(Train(np.array([line]), np.array([time])))
        return float(pulse[1] @ (pulse[0].gain(cost) * before)), forward([pulse], before)[-1]

    def _map(self, stage: Continuous, size: int) -> LinearMap:
        seen = cast(Continuous, self.errors.stage(stage))
        return _Lowest(continuous_map(self.apparatus, seen, self._model, size), size)

    def _sizes(self, plan: Plan) -> list[int]:
        """For each part of `plan`, the number of states that still matter there.

        If only the ground state counts, those are the ones that the rest of the plan could bring
        down to it: a cycle takes at least √8/Ω. The margin is for chance, recoil and heating.
        """
        size, ion = len(self.start), self.apparatus
        if not self._only_ground:
            return [size] * len(plan)
        sizes, quanta, heat = [], 0.0, 0.0
        for part in reversed(plan):
            if isinstance(part, Train):
                quanta += part.lines.sum()
            else:
                best = np.maximum.accumulate(coupling(ion.eta_729, -part.order, size))
                most = part.order * TWO_PI * ion.rabi_729 * part.duration / math.sqrt(8)
                for _ in range(4):
                    quanta += most / 4 * best[min(int(quanta + most / 8) + part.order, size - 1)]
            heat += ion.heating_rate * duration(part)
            variance = (quanta + 1) * (1 + 2 * heat + self._recoil * quanta)
            sizes.append(min(size, 16 * math.ceil((quanta + 1.5 * math.sqrt(variance)) / 16 + 0.5)))
        return sizes[::-1]

    def after(self, plan: Plan, populations: Floats, rest: Plan = ()) -> Floats:
        """The populations after `plan`, as far as they matter to the loss after `rest`."""
        for part, size in zip(plan, self._sizes([*plan, *rest]), strict=False):
            if isinstance(part, Train):
                populations = forward(self.pulses(part), populations)[-1]
            else:
                populations = self._map(part, size).forward(populations)
        return populations

    def before(self, plan: Plan, cost: Floats) -> Floats:
        """For each state before `plan`, the mean of `cost` after it."""
        for part, size in zip(reversed(plan), reversed(self._sizes(plan)), strict=True):
            if isinstance(part, Train):
                cost = backward(self.pulses(part), cost)[0][0]
            else:
                cost = self._map(part, size).backward(cost)
        return cost

    def gradient(self, plan: Plan, detune_854: bool) -> tuple[float, list[Floats]]:
        """The loss and its derivatives, by one pass forwards and one back."""
        populations, cost = self.start, self.cost
        steps: list[Callable[[Floats], tuple[Floats, Floats]]] = []
        for part, size in zip(plan, self._sizes(plan), strict=True):
            if isinstance(part, Train):
                populations, back = self._through_train(part, populations)
            else:
                populations, back = self._through_stage(
                    part, size, populations, detune_854, not steps
                )
            steps.append(back)
        loss, slopes = float(cost @ populations), []
        for back in reversed(steps):
            cost, slope = back(cost)
            slopes.append(slope)
        return loss, slopes[::-1]

    def _through_train(
        self, train: Train, populations: Floats
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]:
        pulses = self.pulses(train)
        states = forward(pulses, populations)

        def back(cost: Floats) -> tuple[Floats, Floats]:
            costs, gains = backward(pulses, cost)
            return costs[0], self._slopes(train, states, costs, gains)

        return states[-1], back

    def _through_stage(
        self, stage: Continuous, size: int, populations: Floats, detune_854: bool, first: bool
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]:
        mapping = self._map(stage, size)
        after = mapping.forward(populations)
        nudged = [
            replace(stage, duration=stage.duration * (1 + _STEP)),
            replace(stage, rabi_854=stage.rabi_854 * math.exp(_STEP)),
        ]
        if detune_854:
            nudged.append(replace(stage, detuning_854=stage.detuning_854 + _STEP * LINEWIDTH_854))
        changes = np.array(
            [self._map(other, size).forward(populations) - after for other in nudged]
        )
        changes[0] /= stage.duration

        def back(cost: Floats) -> tuple[Floats, Floats]:
            return cost if first else mapping.backward(cost), changes @ cost / _STEP

        return after, back

    def pulses(self, train: Train) -> list[Pulse]:
        """Each pulse's sideband, a(τ), and the diagonals of its implicit diffusion step."""
        if train.uniform and len(train.times) > 1:
            return self.pulses(Train(train.lines[:1], train.times[:1])) * len(train.times)
        found: dict[int, Pulse] = {}
        for sideband, places in self._by_order(train):
            times = train.times[places]
            steps: Iterable[tuple[Floats, Floats] | None] = [None] * len(times)
            if self._realistic:
                links = self._links * sideband.leak + np.outer(times, self._diffusion(sideband))
                diagonals = np.ones((len(times), len(self._links) + 1))
                diagonals[:, 1:] += links
                diagonals[:, :-1] += links
                steps = zip(diagonals, -links, strict=True)
            for place, excited, step in zip(
                places.tolist(), sideband.excited(times), steps, strict=True
            ):
                found[place] = (sideband, excited, step)
        return [found[place] for place in range(len(found))]

    def _slopes(self, train: Train, states: Floats, costs: Floats, gains: Floats) -> Floats:
        """The cost's derivative by each pulse time, from the rows of `forward` and `backward`."""
        result = np.empty(len(train.times))
        for sideband, places in self._by_order(train):
            slopes = sideband.slope(train.times[places[:1] if train.uniform else places])
            result[places] = (slopes * states[places] * gains[places]).sum(axis=1)
            if self._realistic:
                flows = np.diff(states[places + 1]) * np.diff(costs[places + 1])
                result[places] -= flows @ self._diffusion(sideband)
        return result

    def _diffusion(self, sideband: Sideband) -> Floats:
        """How fast each link n ↔ n+1 grows with the pulse time."""
        return self._links * (self._heating + self._noise * sideband.leak)

    def _by_order(self, train: Train) -> Iterator[tuple[Sideband, NDArray[np.intp]]]:
        for order in sorted(set(train.lines.tolist())):
            yield self._sideband(order), np.flatnonzero(train.lines == order)


def forward(pulses: list[Pulse], populations: Floats) -> Floats:
    """The populations before the first pulse and after each one."""
    states = [populations]
    for sideband, excited, step in pulses:
        populations = sideband.cool(populations, excited)
        if step:
            populations = dptsv(*step, populations)[2]
        states.append(populations)
    return np.array(states)


def backward(pulses: list[Pulse], cost: Floats) -> tuple[Floats, Floats]:
    """The final cost of each state before the first pulse and after each one; and each `gain`."""
    costs, gains = [cost], []
    for sideband, excited, step in reversed(pulses):
        if step:
            cost = dptsv(*step, cost)[2]
        gains.append(sideband.gain(cost))
        cost = cost + excited * gains[-1]
        costs.append(cost)
    return np.array(costs[::-1]), np.array(gains[::-1])
