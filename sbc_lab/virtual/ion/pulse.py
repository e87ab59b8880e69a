"""What one 729 pulse does to an ion in a known level and Fock state of every mode.

The transition that it drives the most joins two states to a pair, which is solved exactly. Every
other transition shifts the two, and takes the ion out of the pair with a small probability.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbc_lab.virtual.ion.lines import MAX_SIDEBAND, S_OTHER, Array, Integers, Spectrum, bump_rate
from sbc_lab.virtual.ion.truth import Truth

Key = tuple[int, ...]  # The level, and then each mode's Fock state.

_TRANSITIONS = 12  # The most that are kept for each mode of the ion.
_LEAST_SHIFT, _LEAST_MIXING = 10.0, 1e-4  # A transition that does less than both is left out.
_NEAR = 5  # The strongest transitions, which also count to third order and interfere.
_MOST_PAIRS = 5000


class Pair(NamedTuple):
    """Frequencies are angular. Each tuple of two has the ground state first."""

    states: tuple[Key, Key]
    transition: int
    mixing: float  # The most that the pulse could transfer.
    rabi: float
    frequency: float  # Of the transition, from the zero-field line.
    shifts: tuple[float, float]
    leaving: tuple[float, float]  # The chance to leave the pair at either edge of the pulse.
    scattering: tuple[float, float]  # The rate at which laser noise takes the ion out of it.
    excess: float  # What the two edges' interference adds to D5/2 if this is the only pulse.


class _View(NamedTuple):
    """Rows are states and columns are transitions."""

    direction: Integers  # 1 for a transition that leads up from the state, −1 down, else 0.
    rabi: Array
    mixing: Array


def _rows(columns: Iterable[Iterable[Any]]) -> Iterator[tuple[Any, ...]]:
    return zip(*columns, strict=True)


class Pulse:
    """A pulse of `time` at `frequency` from the light-shifted zero-field line.

    `nbars` tell roughly how hot the ion is, and so which sidebands count.
    """

    def __init__(
        self,
        truth: Truth,
        spectrum: Spectrum,
        rabi: float,
        frequency: float,
        time: float,
        nbars: tuple[float, ...],
    ) -> None:
        self._truth, self._spectrum, self._time = truth, spectrum, time
        kept = spectrum.ranked(frequency, nbars)[: _TRANSITIONS * len(nbars)]
        strength, gaps = rabi * spectrum.typical(nbars)[kept], spectrum.frequency[kept] - frequency
        felt = strength**2 > np.minimum(4 * _LEAST_SHIFT * np.abs(gaps), _LEAST_MIXING * gaps**2)
        felt[:_NEAR] = True
        kept = kept[felt]
        self._ground, self._excited = spectrum.ground[kept], spectrum.excited[kept]
        self._orders, self._frequency = spectrum.orders[kept], spectrum.frequency[kept]
        self._rabi, self._gaps = rabi * spectrum.strength[kept], frequency - self._frequency
        self._same_line = self._ground[:, None] == self._ground[:_NEAR]
        self._same_line &= self._excited[:, None] == self._excited[:_NEAR]
        self._parity = 1 - 2 * (self._orders.sum(axis=1) % 2)
        self._bumps = bump_rate(truth, 1.0, self._gaps, 0.0) if truth.bump_share else 0.0
        self.nearest = float(np.abs(self._gaps).min())
        self._pairs: dict[Key, Pair] = {}

    def _view(self, states: Integers) -> _View:
        level = states[:, :1]
        direction = (level == self._ground).astype(np.int64) - (level == self._excited)
        rabi = self._rabi * np.where(direction < 0, self._parity, direction)
        for mode, orders in enumerate(self._orders.T):
            n = states[:, mode + 1, None]
            rabi *= self._spectrum.couplings(mode, n, direction * orders)
        squared = rabi * rabi
        return _View(direction, rabi, squared / (squared + self._gaps**2 + 1e-9))

    def _beyond(self, states: Integers, columns: Integers) -> Integers:
        """Where one transition for each state leads."""
        up = states[:, 0] <= S_OTHER
        level = np.where(up, self._excited[columns], self._ground[columns])
        motion = states[:, 1:] + np.where(up, 1, -1)[:, None] * self._orders[columns]
        return np.column_stack([level, np.maximum(motion, 0)])

    def _scattering(self, view: _View, others: Array) -> Array:
        return math.pi / 2 * self._truth.linewidth_729 * others + view.rabi**2 * self._bumps

    def _detours(self, states: Integers, partners: Integers, driven: Integers, w: Array) -> Array:
        """What a pair's Rabi frequency gains by going up off resonance, down, and up again.

        `w` are the Rabi frequencies of the other transitions from `states` and from `partners`.
        """
        near = slice(_NEAR)
        w, gaps = w[..., near], self._gaps[near]
        mixed = self._same_line[driven] * w / (2 * np.copysign(np.hypot(gaps, w) + 1e-9, gaps))
        up = states[:, :1] <= S_OTHER
        rising, falling = np.where(up, mixed, mixed[::-1])
        excited = np.where(up, partners, states)[:, 1:]
        middle = self._rabi[driven, None, None]
        for mode, orders in enumerate(self._orders.T):
            n = np.maximum(excited[:, mode, None, None] - orders[near], 0)
            change = orders[near, None] + orders[near] - orders[driven, None, None]
            change = np.maximum(np.minimum(change, MAX_SIDEBAND), -MAX_SIDEBAND)
            middle = middle * self._spectrum.couplings(mode, n, change)
        return -np.asarray(rising[:, None] @ middle @ falling[..., None])[:, 0, 0]

    def _choose(self, states: Integers) -> tuple[Integers, Integers, _View]:
        """Each state's driven transition, its partner, and the view from both of them.

        If a state's best partner has a still better one, the transition between those is the
        driven one, and the state is at the end of its ladder: as n = 0 is for a red sideband.
        """
        own = self._view(states)
        driven = own.mixing.argmax(axis=1)
        far = self._view(partners := self._beyond(states, driven))
        better = far.mixing.argmax(axis=1)
        if (better != driven).any():
            driven = better
            far = self._view(partners := self._beyond(states, driven))
        return driven, partners, _View(*(np.array(two) for two in zip(own, far, strict=True)))

    def _neighbours(self, ends: Integers, driven: Integers, direction: Integers) -> Array:
        """The driven transition's Rabi frequency in the pairs that the others lead to."""
        rabi, direction = self._rabi[driven, None] * self._same_line[driven], direction[..., :_NEAR]
        for mode, orders in enumerate(self._orders.T):
            n = np.maximum(ends[..., mode + 1, None] + direction * orders[:_NEAR], 0)
            rabi = rabi * self._spectrum.couplings(mode, n, -direction * orders[driven, None])
        return np.asarray(rabi)

    def _staying(self, rabi: Array, detuning: Array) -> NDArray[np.complex128]:
        total = np.hypot(rabi, detuning) + 1e-9
        angle = np.pi * self._time * total
        return np.asarray(np.cos(angle) + 1j * detuning / total * np.sin(angle))

    def prepare(self, keys: Iterable[Key]) -> None:
        """Work out the pair of each of these states, all at once."""
        if len(self._pairs) > _MOST_PAIRS:
            self._pairs.clear()
        if not (new := list(set(keys).difference(self._pairs))):
            return
        states, rows = np.array(new), np.arange(len(new))
        driven, partners, both = self._choose(states)
        rabi, mixing = both.rabi[0, rows, driven], both.mixing[0, rows, driven]
        others, w = both.mixing.copy(), both.rabi.copy()
        others[:, rows, driven] = w[:, rows, driven] = 0
        others[1, mixing == 0] = w[1, mixing == 0] = 0
        # An off-resonant transition pushes its two states apart by (√(Δ² + Ω²) − |Δ|)/2 each.
        pushes = (np.copysign(np.hypot(self._gaps, w), self._gaps) - self._gaps) / 2
        shifts = (both.direction * pushes).sum(axis=2)
        rabi /= np.sqrt(1 + others.sum(axis=(0, 2)) / 4)
        rabi += self._detours(states, partners, driven, w)
        # Leaving at the first edge and at the second interfere, as far as the ion stays put.
        up, gap = states[:, 0] <= S_OTHER, self._gaps[driven]
        detuning = gap + np.where(up, 1, -1) * (shifts[0] - shifts[1])
        neighbours = self._neighbours(np.array([states, partners]), driven, both.direction)
        here = self._staying(rabi, detuning)[:, None]
        there = self._staying(neighbours, detuning[:, None])
        turned = 2j * (self._gaps[:_NEAR] - gap[:, None]) - self._truth.linewidth_729
        beats = others[..., :_NEAR] / 4 * (np.exp(np.pi * self._time * turned) * here * there).real
        moved, moved_there = 1 - np.abs(here) ** 2, 1 - np.abs(there[0]) ** 2
        excess = (beats[0] * (2 * moved + moved_there) + beats[1] * moved).sum(axis=1)
        # A state without a partner gets one that no ion can be in.
        partners[mixing == 0] = -1 - states[mixing == 0]
        per_state = (
            math.tau * shifts,
            others.sum(axis=2) / 4 - beats.sum(axis=2),
            self._scattering(both, others).sum(axis=2),
        )
        ends = np.where(up[:, None], [states, partners], [partners, states])
        columns = zip(
            _rows([_rows(end.T.tolist()) for end in ends]),
            driven.tolist(),
            mixing.tolist(),
            (math.tau * rabi).tolist(),
            (math.tau * self._frequency[driven]).tolist(),
            *(_rows(np.where(up, values, values[::-1]).tolist()) for values in per_state),
            np.where(up, -excess, excess).tolist(),
            strict=True,
        )
        self._pairs.update(zip(new, map(Pair._make, columns), strict=True))

    def pair(self, key: Key) -> Pair:
        """The pair that a state belongs to."""
        if key not in self._pairs:
            self.prepare([key])
        return self._pairs[key]

    def destination(self, key: Key, pair: Pair, by_noise: bool, draw: float) -> Key:
        """Where an ion goes that leaves its pair. `draw` is uniform between 0 and 1."""
        state = np.array([key])
        view = self._view(state)
        others = view.mixing.copy()
        others[0, pair.transition] = 0
        weights = np.cumsum(self._scattering(view, others) if by_noise else others)
        return tuple(self._beyond(state, weights.searchsorted([draw * weights[-1]]))[0].tolist())
