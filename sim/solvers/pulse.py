"""The `realistic` model of the 729 alone: one sideband exactly, and the rest to second order."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from sim._types import TWO_PI, Complexes, Floats
from sim.ion.apparatus import Apparatus
from sim.ion.fock import spectrum
from sim.solvers import band, motion
from sim.solvers.bloch import Bloch

_NEGLIGIBLE = 1e-7  # a sideband that never holds this much of any state is left out


def nearest_sideband(apparatus: Apparatus, detuning: float, size: int) -> int:
    """The signed order closest to `detuning`, or the carrier if that one couples no state."""
    order = round(detuning / apparatus.mode_frequency)
    width = band.half_width(spectrum(apparatus.eta_729, size))
    return order if abs(order) <= min(width, size - 1) else 0


class Pairs:
    """The states |0,n⟩ and |1,n+order⟩ that the nearest sideband joins, as the others dress them.

    A sideband that is Δ from resonance and has the matrix element W mixes in an amplitude
    W/√(Δ² + 4W²) and shifts both its levels by (√(Δ² + 4W²) − |Δ|)/2. Switching the light on and
    off projects onto the dressed states and back, which is the off-resonant excitation.

    States without a partner count as uncoupled pairs, so there are size + |order| of them.
    """

    def __init__(self, apparatus: Apparatus, rabi: float, detuning: float, size: int) -> None:
        order = nearest_sideband(apparatus, detuning, size)
        count = size + abs(order)
        self.ground = slice(max(order, 0), max(order, 0) + size)
        self.excited = slice(max(-order, 0), max(-order, 0) + size)
        self._damping = math.pi * apparatus.linewidth_729

        # elements[i, width + j] joins the ground state of pair i to the excited state of i + j.
        table = spectrum(apparatus.eta_729, size)
        table = table * band.neighbours(np.ones(size), band.half_width(table))
        width = band.half_width(table) + abs(order)
        elements = np.zeros((count, 2 * width + 1))
        first = abs(order) - order
        elements[self.ground, first : first + table.shape[1]] = math.pi * rabi * table
        resonant = elements[:, width].copy()
        elements[:, width] = 0

        offset = TWO_PI * (detuning - order * apparatus.mode_frequency)
        spacing = TWO_PI * apparatus.mode_frequency * np.arange(-width, width + 1)
        gap = spacing - offset
        gap[width] = 1.0
        splitting = np.copysign(np.sqrt(gap**2 + 4 * elements**2 + 1e-30), gap)
        mixing, shifts = elements / splitting, (splitting - gap) / 2
        ground_shift, excited_shift = -shifts.sum(axis=1), band.transpose(shifts).sum(axis=1)

        felt = np.flatnonzero((mixing**2).max(axis=0) > _NEGLIGIBLE)
        kept = int(np.abs(felt - width).max(initial=1))
        self._spacing = spacing[width - kept : width + kept + 1]
        up = band.resize(mixing, kept)
        down = band.transpose(up)
        # These are indexed [d, pair], because NumPy is quickest along a long last axis.
        self._mixings, self._both = np.array([up.T, down.T], order="C") ** 2, (up * down).T.copy()
        self._bare = (1 - self._mixings.sum(axis=1)).prod(axis=0)

        # To third order, a pair is also joined by going up off resonance, down, and up again.
        elements[:, width] = resonant
        detours = band.product(up, band.transpose(band.resize(elements, kept)))
        detour = -(band.resize(detours, kept) * down).sum(axis=1)
        self._rabi = 2 * (resonant * np.sqrt(self._bare) + detour)
        self._detuning = offset + ground_shift - excited_shift
        self._energy = (ground_shift + excited_shift) / 2
        self._bloch = Bloch(self._rabi, self._detuning, self._damping)

    def transfer(self, time: float) -> Floats:
        """For each pair, the probability of crossing on the nearest sideband."""
        return self._bare * self._bloch.transfer(time)

    def outcomes(self, time: float) -> Iterator[tuple[Floats, Floats]]:
        """Bands of the chances to end in the same level, and in the other one.

        The first two are for an ion that starts in its ground level, the next for an excited one.
        """
        width, rate = len(self._spacing) // 2, 4 * self._damping * time
        angle = np.hypot(self._rabi, self._detuning) * time / 2 + 1e-30
        phase = np.exp(-1j * time * self._energy)
        cosine, sine = phase * np.cos(angle), phase * (np.sin(angle) / angle * time / 2)
        stays = cosine - 1j * self._detuning * sine, cosine + 1j * self._detuning * sine
        beat = 2 * np.exp((-self._damping - 1j * self._spacing[:, None]) * time)

        def interference(here: Complexes, there: Complexes) -> Floats:
            paths = beat * here.conj()
            paths *= band.neighbours(there, width).T
            return paths.real

        moved, mean = self._bloch.transfer(time), self._bloch.mean_transfer(time)
        moved_there, mean_there = (band.neighbours(own, width).T for own in (moved, mean))
        crossing = self._both * interference(self._rabi * sine, self._rabi * sine)
        # Phase noise also scatters between the pairs, at 2γ·mixing², at any time during the pulse.
        scattered = _dephased(rate * self._mixings)
        crossed = self._bare * moved * np.exp(-scattered.sum(axis=(0, 1)) / 2)
        for own, far in ((0, 1), (1, 0)):
            # Each off-resonant outcome has two paths: leave the pair at the start, or at the end.
            # Their probabilities follow the Bloch equations; their interference decays.
            other = self._mixings[own] * (2 - moved - interference(stays[own], stays[far]))
            same = self._mixings[far] * moved + crossing
            early, late = scattered[own] * (1 - mean), scattered[far] * mean
            returned = self._mixings[own] * moved_there + (early - late) * mean_there
            other += early - returned
            same += late + returned
            other[width], same[width] = crossed, 0
            leaving = (np.maximum(same, 0, out=same) + np.maximum(other, 0, out=other)).sum(axis=0)
            if leaving.max() > 1:
                same, other = (chances / np.maximum(leaving, 1) for chances in (same, other))
            same[width] = np.maximum(1 - leaving, 0)
            yield same.T.copy(), other.T.copy()

    def matrix(self, time: float) -> Floats:
        """The `outcomes` as one band over ground, excited, ground, …"""
        (ground, raised), (excited, lowered) = self.outcomes(time)
        levels = np.zeros((len(ground), 2, 2 * ground.shape[1] + 1))
        levels[:, 0, 1::2], levels[:, 0, 2::2] = ground, raised
        levels[:, 1, 1::2], levels[:, 1, :-1:2] = excited, lowered
        return levels.reshape(2 * len(ground), -1)

    def play(self, matrix: Floats, levels: Floats) -> Floats:
        """Apply a `matrix` to populations with one column for each level."""
        state = np.zeros(len(matrix))
        state[::2][self.ground], state[1::2][self.excited] = levels.T
        state = band.apply(matrix, state)
        return np.array([state[::2][self.ground], state[1::2][self.excited]]).T


def _dephased(x: Floats) -> Floats:
    """(1 − exp(−x))/2. Its series takes a quarter of the time, and is then right to 2e-10."""
    if x.max() > 0.01:
        return -np.expm1(-x) / 2
    series = x * (1 / 12)
    series -= 1 / 4
    series *= x
    series += 1 / 2
    series *= x
    return series


dressed_pairs = lru_cache(maxsize=16)(Pairs)
pulse_matrix = lru_cache(maxsize=16)(Pairs.matrix)


@lru_cache(maxsize=16)
def _from_ground(pairs: Pairs, time: float) -> tuple[Floats, Floats]:
    return next(pairs.outcomes(time))


def train(
    apparatus: Apparatus,
    rabi: float,
    detuning: float,
    times: Sequence[float],
    rows: Floats,
    heating_rate: float | None = None,
    share: float = 1.0,
) -> Floats:
    """`rows` of Fock populations after pulses of `times`, with a quench after each.

    Each row gains a last entry: the 393 photons that it scatters. `heating_rate` replaces the
    apparatus's. Each pulse acts on a `share` of the population only.
    """
    size = rows.shape[1]
    heating = apparatus.heating_rate if heating_rate is None else heating_rate
    pairs, quench = dressed_pairs(apparatus, rabi, detuning, size), motion.quench(apparatus, size)
    photons, columns = np.zeros(len(rows)), rows.T
    before = np.zeros((len(rows), max(pairs.ground.stop, pairs.excited.stop)))
    levels = np.empty((len(rows), 2, size))
    for time in times:
        ground, raised = _from_ground(pairs, time)
        before[:, pairs.ground] = motion.diffuse(columns, heating * time / 2).T
        for start, end in zip(before, levels, strict=True):
            end[0] = band.apply(ground, start)[pairs.ground]
            end[1] = band.apply(raised, start)[pairs.excited]
        if share != 1:
            levels *= share
            levels[:, 0] += (1 - share) * before[:, pairs.ground]
        ends = motion.diffuse(levels.reshape(-1, size).T, heating * time / 2)
        columns = ends[:, ::2] + np.array([band.apply(quench, own) for own in ends.T[1::2]]).T
        photons += ends[:, 1::2].sum(axis=0)
    return np.column_stack([columns.T, photons])
