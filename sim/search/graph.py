"""Pulse trains as the optimisers see them: a graph of Fock states, with exact gradients.

A pulse of order m is p ← p + Mₘ·(a(τ)∘p), where a(τ) is the share of each state that it excites
and Mₘ moves that share down. In the `ideal` and `published` models this is exact. In the
`realistic` one, Mₘ includes recoil, and heating and the off-resonant carrier are a diffusion
after each pulse, which averages out the carrier's wiggles in τ.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dgbmv
from scipy.linalg.lapack import dptsv

from sim._types import Floats
from sim.ion.apparatus import Apparatus
from sim.ion.fock import coupling
from sim.solvers import band, motion
from sim.solvers.fast import flopping
from sim.solvers.pulse import Pairs

_KNOTS_PER_PI = 8


@dataclass(frozen=True, eq=False)
class Train:
    """Pulses of `orders` and `times`. In a `uniform` train they are all alike, and stay so."""

    orders: NDArray[np.int64]
    times: Floats
    uniform: bool = False

    @classmethod
    def of(cls, order: int, count: int, time: float) -> "Train":
        """A uniform train."""
        return cls(np.full(count, order), np.full(count, time), uniform=True)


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


class Graph:
    """Every sideband of one apparatus. `detuning` and `longest` are functions of the order."""

    def __init__(
        self,
        apparatus: Apparatus,
        size: int,
        realistic: bool,
        detuning: Callable[[int], float],
        longest: Callable[[int], float],
    ) -> None:
        self._realistic, self._links = realistic, np.arange(1.0, size)
        self._heating, self._noise = apparatus.heating_rate, math.pi * apparatus.linewidth_729
        self.sideband = cache(
            lambda order: Sideband(
                apparatus, order, detuning(order), size, realistic, longest(order)
            )
        )

    def pulses(self, train: Train) -> list[Pulse]:
        """Each pulse's sideband, a(τ), and the diagonals of its implicit diffusion step."""
        if train.uniform and len(train.times) > 1:
            return self.pulses(Train(train.orders[:1], train.times[:1])) * len(train.times)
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

    def gradient(self, train: Train, states: Floats, costs: Floats, gains: Floats) -> Floats:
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
        for order in sorted(set(train.orders.tolist())):
            yield self.sideband(order), np.flatnonzero(train.orders == order)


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
