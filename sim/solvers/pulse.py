"""The `realistic` model of the 729 alone: one sideband exactly, and the rest to second order."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sim._types import TWO_PI, Floats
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
        self._up = band.resize(mixing, kept)
        self._down = band.transpose(self._up)
        self._products = self._up**2, self._down**2, self._up * self._down
        self._bare = (1 - self._products[0].sum(axis=1)) * (1 - self._products[1].sum(axis=1))

        # To third order, a pair is also joined by going up off resonance, down, and up again.
        elements[:, width] = resonant
        detours = band.product(self._up, band.transpose(band.resize(elements, kept)))
        detour = -(band.resize(detours, kept) * self._down).sum(axis=1)
        self._rabi = 2 * (resonant * np.sqrt(self._bare) + detour)
        self._detuning = offset + ground_shift - excited_shift
        self._energy = (ground_shift + excited_shift) / 2
        self._bloch = Bloch(self._rabi, self._detuning, self._damping)

    def transfer(self, time: float) -> Floats:
        """For each pair, the probability of crossing on the nearest sideband."""
        return self._bare * self._bloch.transfer(time)

    def matrix(self, time: float) -> Floats:
        """The pulse's transition probabilities, as a band over ground, excited, ground, …"""
        width = band.half_width(self._up)
        up2, down2, both = self._products

        # Each off-resonant outcome has two paths: leave the pair at the start, or at the end.
        # Their probabilities follow the Bloch equations; their interference decays with the phase.
        angle = np.hypot(self._rabi, self._detuning) * time / 2
        phase = np.exp(-1j * self._energy * time)
        sine = phase * np.sinc(angle / np.pi) * time / 2
        stay_ground = phase * np.cos(angle) - 1j * self._detuning * sine
        stay_excited = phase * np.cos(angle) + 1j * self._detuning * sine
        cross = self._rabi * sine
        beat = 2 * np.exp((-self._damping - 1j * self._spacing) * time)
        beat_stay = (band.neighbours(stay_excited, width) * beat * stay_ground.conj()[:, None]).real
        beat_cross = (band.neighbours(cross, width) * beat * cross.conj()[:, None]).real
        beat_cross *= both
        moved = self._bloch.transfer(time)
        here, there = moved[:, None], band.neighbours(moved, width)
        raised = up2 * (2 - here - there - beat_stay)
        ground = up2 * there + down2 * here + beat_cross
        excited = down2 * there + up2 * here + beat_cross

        # Phase noise also scatters between the pairs, at 2γ·mixing², at any time during the pulse.
        up2 = -np.expm1(-4 * self._damping * time * up2) / 2
        down2 = band.transpose(up2)
        mean = self._bloch.mean_transfer(time)
        here, there = mean[:, None], band.neighbours(mean, width)
        raised += up2 * (1 - here) * (1 - there) + down2 * here * there
        ground += up2 * (1 - here) * there + down2 * here * (1 - there)
        excited += down2 * (1 - here) * there + up2 * here * (1 - there)
        raised[:, width] = self._bare * moved * np.exp(-(up2 + down2).sum(axis=1) / 2)

        levels = np.zeros((len(moved), 2, 4 * width + 3))
        levels[:, 0, 1::2], levels[:, 0, 2::2] = ground, raised
        levels[:, 1, 1::2], levels[:, 1, :-1:2] = excited, band.transpose(raised)
        result = np.maximum(levels, 0, out=levels).reshape(2 * len(moved), -1)
        result[:, 2 * width + 1] = 0
        leaving = result.sum(axis=1)
        result /= np.maximum(leaving, 1)[:, None]
        result[:, 2 * width + 1] = np.maximum(1 - leaving, 0)
        return result

    def play(self, matrix: Floats, levels: Floats) -> Floats:
        """Apply a `matrix` to populations with one column for each level."""
        state = np.zeros(len(matrix))
        state[::2][self.ground], state[1::2][self.excited] = levels.T
        state = band.apply(matrix, state)
        return np.array([state[::2][self.ground], state[1::2][self.excited]]).T


dressed_pairs = lru_cache(maxsize=16)(Pairs)
pulse_matrix = lru_cache(maxsize=16)(Pairs.matrix)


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
    levels = np.zeros((size, len(rows), 2))
    for time in times:
        matrix = pulse_matrix(pairs, time)
        levels[:, :, 0], levels[:, :, 1] = motion.diffuse(columns, heating * time / 2), 0
        for index in range(len(rows)):
            after = pairs.play(matrix, levels[:, index])
            levels[:, index] = (
                after if share == 1 else share * after + (1 - share) * levels[:, index]
            )
        ends = motion.diffuse(levels.reshape(size, -1), heating * time / 2)
        columns = ends[:, ::2] + np.array([band.apply(quench, own) for own in ends.T[1::2]]).T
        photons += ends[:, 1::2].sum(axis=0)
    return np.column_stack([columns.T, photons])
