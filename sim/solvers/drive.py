"""The `realistic` model of the 729 and the 854 together.

Level 2 is eliminated. A 729 sideband that is Δ from the bare resonance then has the response 1/z,

    z = πΔν − iΔ + (Ω854/2)² / (Γ/2 − i(Δ + δ854)).

The nearest sideband keeps its Bloch equations. Every other one becomes a rate Ω²/2·Re(1/z) and a
Stark shift Ω²/4·Im(1/z). Level 1 decays through the banded recoil kernels.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sim._types import TWO_PI, Complexes, Floats
from sim.ion.apparatus import Apparatus
from sim.ion.atom import GAMMA, GAMMA_10, GAMMA_20, GAMMA_21, WAVELENGTH_393, WAVELENGTH_854
from sim.ion.fock import spectrum
from sim.solvers import band, motion
from sim.solvers.krylov import Resolvent, evolve
from sim.solvers.pulse import nearest_sideband

_TOLERANCE = 1e-6
_DIRECTIONS = 4  # enough for the interference terms, which are a correction
_ADIABATIC = 20  # this many Rabi frequencies from resonance, the nearest sideband is a rate too


class Drive:
    """Both lasers on for `time`, and then a quench: a linear map of Fock populations.

    Arguments are in Hz, and `detuning` is counted from the unshifted carrier. `heating_rate`
    replaces the apparatus's.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        rabi: float,
        detuning: float,
        rabi_854: float,
        detuning_854: float,
        time: float,
        size: int,
        heating_rate: float | None = None,
    ) -> None:
        tables = _tables(apparatus, size)
        self._time, self._quench, width = time, tables.quench, tables.width
        self._factors: tuple[float, Callable[[Floats, bool], None]] | None = None
        omega, noise = TWO_PI * apparatus.mode_frequency, math.pi * apparatus.linewidth_729
        pump, pump_detuning, field = math.pi * rabi_854, TWO_PI * detuning_854, math.pi * rabi

        gaps = TWO_PI * detuning - omega * np.arange(-width, width + 1)
        response = 1 / (GAMMA / 2 - 1j * (gaps + pump_detuning))
        z = noise + GAMMA_10 / 2 - 1j * gaps + pump**2 * response

        # The 854 line as each Fock state sees it, with its own Doppler sidebands.
        doppler = tables.doppler
        lines = pump_detuning - omega * (np.arange(doppler.shape[1]) - band.half_width(doppler))
        saturation = doppler @ (pump**2 / (GAMMA**2 / 4 + lines**2))
        upper = saturation / (1 + 2 * saturation)  # the share of levels 1 and 2 that is in 2
        decay = GAMMA_10 + GAMMA_20 * upper

        shifted = gaps[width] - (pump**2 * response[width]).imag
        order = nearest_sideband(apparatus, shifted / TWO_PI, size)
        low, high, driven = max(0, -order), size - max(0, order), width + order
        self._ground = slice(2 * low, 2 * high, 2)
        self._excited = slice(2 * (low + order) + 1, 2 * (high + order), 2)
        partners = slice(low + order, high + order)

        # Averaging a rate over the stage keeps the transient that switching the light on causes.
        # What the 854 scatters from a sideband that is off resonance goes straight back to level
        # 0. Only the rest, which is due to laser noise and that transient, excites level 1.
        total = 2 * _mean_response(z, time)
        emitted = math.sqrt(GAMMA) * pump * response / z
        emitted *= np.sqrt(np.minimum(1, total / (np.abs(emitted) ** 2 + 1e-300)))
        real = np.maximum(total - np.abs(emitted) ** 2, 0)
        shifts, virtual = (1 / z).imag, (1 / z).imag ** 2
        elements = tables.elements[low:high, driven]
        self._coupling = math.sqrt(2) * field * elements
        if abs(z[driven].imag) > _ADIABATIC * math.sqrt(2) * np.abs(self._coupling).max():
            self._coupling = np.zeros(high - low)
        else:
            total[driven] = real[driven] = shifts[driven] = virtual[driven] = 0
        both = tables.up[low:high] + tables.down[partners]
        broadening, stark, admixed = field**2 * np.array([total / 2, shifts, virtual]) @ both.T

        seen = pump**2 / (GAMMA / 2 - 1j * (gaps[driven] + lines))
        line = (doppler[partners] @ seen.view(float).reshape(-1, 2)).view(complex)[:, 0]
        own = z[driven] + line - pump**2 * response[driven]
        self._damping = own = own + broadening - 1j * stark  # Its imaginary part is the detuning.
        decay[partners] /= 1 + admixed

        # The nearest sideband interferes with the others too, less so as it saturates.
        emitted *= field
        amplitudes = tables.elements * np.array([emitted.real, emitted.imag])[:, None]
        resolved = self._coupling.any()
        if resolved:
            pumping = self._coupling**2 * (1 / own).real
            unsaturated = decay[partners] / (decay[partners] + pumping)
            through = emitted[driven] * z[driven] * elements * unsaturated / own
            amplitudes[:, low:high, driven] = through.real, through.imag
        scattering, scattered = tables.scattering(amplitudes, driven if resolved else None)
        self._emission = np.column_stack([scattered, decay]).ravel()

        reach, real = tables.reach, field**2 * real
        generator = np.zeros((size, 2, 4 * reach + 3))
        stay_ground, up = generator[:, 0, 1::2], generator[:, 0, 2::2]
        stay_excited, down = generator[:, 1, 1::2], generator[:, 1, :-1:2]
        stay_ground[:], stay_excited[:] = scattering, GAMMA_21 * upper[:, None] * tables.again
        down[:] = decay[:, None] * tables.out
        up[:, reach - width : reach + width + 1] = tables.up * real
        down[:, reach - width : reach + width + 1] += (tables.down * real)[:, ::-1]
        heating_rate = apparatus.heating_rate if heating_rate is None else heating_rate
        heating = heating_rate * (np.arange(size)[:, None] + np.array([0.0, 0.0, 1.0]))
        generator[:, :, 2 * reach - 1 : 2 * reach + 4 : 2] += heating[:, None]
        self._generator = band.conserve(generator.reshape(2 * size, -1), 0)

    def forward(self, populations: Floats) -> Floats:
        """The Fock populations at the end."""
        result = np.maximum(self.carry(populations)[0], 0)
        total = result.sum()
        return result * (populations.sum() / total) if total else result

    def carry(self, vector: Floats) -> tuple[Floats, float]:
        """`forward` for a part of the populations, which may be negative; and its 393 photons."""
        ground, excited, photons = self._evolve(vector, np.zeros(len(vector)), adjoint=False)
        return ground + band.apply(self._quench, excited), photons + float(excited.sum())

    def backward(self, cost: Floats) -> Floats:
        """For each starting state, the mean of `cost` at the end."""
        excited = band.apply(band.transpose(self._quench), cost)
        return self._evolve(cost, excited, adjoint=True)[0]

    def _evolve(
        self, ground: Floats, excited: Floats, adjoint: bool
    ) -> tuple[Floats, Floats, float]:
        end = 2 * len(ground)
        state = np.zeros(end + 2 * len(self._coupling))
        state[:end:2], state[1:end:2] = ground, excited
        state, total = evolve(lambda s: self._resolvent(s, adjoint), state, self._time, _TOLERANCE)
        return state[:end:2], state[1:end:2], float(self._emission @ total[:end])

    def _resolvent(self, shift: float, adjoint: bool) -> Resolvent:
        """σ·(σ − A)⁻¹. Solving for the coherences first leaves one banded system.

        The Bloch terms are antisymmetric, so transposing them only changes a coherence's sign.
        """
        ground, excited, coupling = self._ground, self._excited, self._coupling
        end, width = len(self._generator), band.half_width(self._generator)
        response = 1 / (shift + self._damping)
        if self._factors is None or self._factors[0] != shift:
            matrix = -self._generator
            rate, step = coupling**2 * response.real, excited.start - ground.start
            matrix[:, width] += shift
            for level, towards in ((ground, step), (excited, -step)):
                matrix[level, width] += rate
                matrix[level, width + towards] -= rate
            self._factors = shift, band.inverse(matrix)
        invert = self._factors[1]
        driven = coupling * response

        def solve(state: Floats) -> Floats:
            result = shift * state
            levels, coherences = result[:end], result[end:].view(complex)
            coherences *= response
            flow = coupling * coherences.real
            levels[ground] -= flow
            levels[excited] += flow
            invert(levels, adjoint)
            coherences += driven * (levels[ground] - levels[excited])
            return result

        return solve


def _mean_response(z: Complexes, time: float) -> Floats:
    """Re (1 − exp(−zt))/z, averaged over t from 0 to `time`."""
    x = z * time
    return time * np.where(np.abs(x) < 1e-4, 0.5, ((x + np.expm1(-x)) / x**2).real)


class _Tables:
    """All that a `Drive` needs of the ion and the directions of its beams."""

    def __init__(self, apparatus: Apparatus, size: int) -> None:
        table = spectrum(apparatus.eta_729, size)
        self.width = width = band.half_width(table)
        self.elements = table * band.neighbours(np.ones(size), width)
        self.up = self.elements**2
        self.down = np.ascontiguousarray(band.transpose(self.up)[:, ::-1])
        self.doppler = spectrum(apparatus.eta_854, size) ** 2
        self.quench = motion.quench(apparatus, size)
        out = motion.kick(apparatus, WAVELENGTH_393, size)
        self.reach = reach = max(width, band.half_width(out))
        self.out = band.resize(out, reach)
        self.again = band.resize(motion.kick(apparatus, WAVELENGTH_854, size), reach)
        kicks = motion.kick_amplitudes(apparatus, WAVELENGTH_393, size, _DIRECTIONS)
        self._kicked, self._kicks = band.then(kicks, width, reach), (kicks**2).sum(axis=2)

    def scattering(self, amplitudes: Floats, driven: int | None) -> tuple[Floats, Floats]:
        """The rates of scattering from level 0 to level 0, and their sums for each state.

        A photon can be scattered through several sidebands of the 729 and leave the same Fock state
        behind, so their `amplitudes` add; those come as real and imaginary parts. The cross terms
        raise the cooling limit by a quarter. The `driven` sideband's own share is left out.
        """
        paths, alone = self._kicked(amplitudes), amplitudes[0] ** 2 + amplitudes[1] ** 2
        np.square(paths, out=paths)
        paths[0] += paths[1]
        rates = (paths[0].reshape(-1, _DIRECTIONS) @ np.ones(_DIRECTIONS)).reshape(len(alone), -1)
        if driven is not None:
            order = driven - self.width
            via = np.arange(order, order + len(alone))
            own = alone[:, driven, None] * self._kicks.take(via, axis=0, mode="clip")
            middle = self.reach + self.width - order
            rates -= band.resize(own, self.reach + self.width)[
                :, middle - self.reach : middle + self.reach + 1
            ]
            alone[:, driven] = 0
        return rates, alone.sum(axis=1)


_tables = lru_cache(maxsize=32)(_Tables)
