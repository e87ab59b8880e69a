"""Continuous cooling in the `ideal` and `published` models, solved in the Laplace domain.

The master equation splits into blocks {|0,n⟩, |1,n−m⟩, |2,n−m⟩}, each of which decays into the
block m below it. A block's response is a rational function of s, the ladder of blocks is a
bidiagonal system, and a Fourier series along the Bromwich line returns to the time domain.
"""

import math

import numpy as np

from sim._types import TWO_PI, Complexes, Floats
from sim.ion.apparatus import Apparatus
from sim.ion.atom import GAMMA, GAMMA_10, GAMMA_20, light_shift
from sim.ion.fock import coupling
from sim.schedule import Continuous

_DAMPING = 23.0  # the series' aliasing error is exp(−23)
_TOLERANCE = 1e-9
_TAPER = 20  # the last terms are tapered by Euler's binomial weights
_MORE = 6  # terms added between tests of convergence
_RINGING = 60  # in lifetimes: each block of the ladder passes half of an oscillation to the next
_CHUNK = 8192  # complex numbers handled at once: the temporaries then stay in the cache
_MAX_WORK = 5e8

_WEIGHTS = 1 - np.cumsum([math.comb(_TAPER, k) / 2**_TAPER for k in range(_TAPER)])


class Ladder:
    """One continuous stage and its final quench, as a linear map of Fock populations."""

    def __init__(self, apparatus: Apparatus, stage: Continuous, size: int, published: bool) -> None:
        self._order, self._time = stage.order, stage.duration
        red = coupling(apparatus.eta_729, -stage.order, size)
        self._a2 = (math.pi * apparatus.rabi_729 * red[stage.order :]) ** 2
        carrier = coupling(apparatus.eta_854, 0, len(self._a2)) if published else np.ones(1)
        self._b2 = (math.pi * stage.rabi_854 * carrier) ** 2
        shift = light_shift(stage.rabi_854, stage.detuning_854)
        self._d1, self._d2 = TWO_PI * (stage.detuning_729 + shift), TWO_PI * stage.detuning_854

    def forward(self, populations: Floats) -> Floats:
        """The Fock populations at the end."""
        return np.maximum(self.carry(populations), 0)

    def carry(self, vector: Floats) -> Floats:
        """`forward` for a part of the populations, which may be negative."""
        return self._invert(vector, adjoint=False)

    def backward(self, cost: Floats) -> Floats:
        """For each starting state, the mean of `cost` at the end."""
        return self._invert(cost, adjoint=True)

    def _invert(self, vector: Floats, adjoint: bool) -> Floats:
        """f(t) = e^(A/2)/t · Σ (−1)ᵏ Re F((A + 2πik)/2t), summed until it stops changing."""
        needed = self._oscillations() + _TAPER + _MORE
        if needed * len(vector) > _MAX_WORK:
            raise ValueError(
                "duration is too long for so little damping: shorten the stage or raise rabi_854"
            )
        rows = max(1, _CHUNK // len(vector))
        settled, recent, count = np.zeros(len(vector)), np.zeros((0, len(vector))), 0
        scale = math.exp(_DAMPING / 2) / self._time
        while True:
            k = np.arange(count, count + rows)
            points = (_DAMPING + TWO_PI * 1j * k.astype(complex)) / (2 * self._time)
            terms = self._transform(points, vector, adjoint)
            terms *= (scale * np.where(k, (-1.0) ** k, 0.5))[:, None]
            recent, count = np.vstack([recent, terms]), count + rows
            settled += recent[: -_TAPER - _MORE].sum(axis=0)
            recent = recent[-_TAPER - _MORE :]
            if count >= needed:
                change = recent[:_MORE].sum(axis=0) + _WEIGHTS @ (recent[_MORE:] - recent[:_TAPER])
                if not np.abs(change).max() > _TOLERANCE * np.abs(vector).sum():
                    return settled + recent[:_MORE].sum(axis=0) + _WEIGHTS @ recent[_MORE:]

    def _oscillations(self) -> int:
        """The terms needed to pass every pole whose oscillation is still alive at the end.

        The series can look converged long before it gets to one.
        """
        half = (self._d2 + 0.5j * GAMMA) / 2
        root = np.sqrt(half**2 + self._b2)
        dressed = self._d1 + half + np.array([root, -root])
        frequency = np.hypot(dressed.real, 2 * np.sqrt(self._a2))
        alive = np.broadcast_to(dressed.imag * self._time < _RINGING, frequency.shape)
        fastest = frequency[alive].max(initial=0)
        if GAMMA * self._time < 80:
            fastest += 2 * np.abs(root.real).max(initial=0)
        return math.ceil(1.05 * fastest * self._time / math.pi)

    def _transform(self, points: Complexes, vector: Floats, adjoint: bool) -> Floats:
        """The real part of the map's Laplace transform on `vector`, one row for each point."""
        from scipy.linalg.blas import ztbsv

        m, size, s = self._order, len(vector), points[:, None]
        stay, held, out = self._block(s)
        # Row n of a unit upper band matrix: inflow(n) − out(n+m)·inflow(n+m) = vector(n).
        matrix = np.zeros((len(s), size, m + 1), complex)
        np.negative(out, out=matrix[:, m:, 0])
        source = np.empty((len(s), size), complex)
        if adjoint:
            source[:, :m], source[:, m:] = vector[:m] / s, stay * vector[m:] + held * vector[:-m]
        else:
            source[:] = vector
        flat = matrix.reshape(-1, m + 1).T
        inflow = ztbsv(m, flat, source.ravel(), trans=adjoint, diag=1, overwrite_x=1)
        inflow = inflow.reshape(len(s), size)
        if adjoint:
            return inflow.real
        result = np.hstack([(inflow[:, :m] / s).real, (stay * inflow[:, m:]).real])
        result[:, :-m] += (held * inflow[:, m:]).real
        return result

    def _block(self, s: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """Per unit that enters |0,n⟩: what is in level 0, what is in 1 and 2, and what decays.

        With the three coherences solved for, the flows 0 → 1 and 1 → 2 are
        α(ρ00 − ρ11) + β(ρ11 − ρ22) and β(ρ00 − ρ11) + κ(ρ11 − ρ22).
        """
        a2, b2 = self._a2, self._b2
        signs = (1j, -1j) if self._d1 or self._d2 else (0j,)
        parts = []
        for i in signs:
            z01 = s + GAMMA_10 / 2 + i * self._d1
            z02 = s + GAMMA / 2 + i * (self._d1 + self._d2)
            z12 = s + (GAMMA + GAMMA_10) / 2 + i * self._d2
            inverse = (2 / len(signs)) / (z12 * (z01 * z02 + b2) + a2 * z01)
            numerators = a2 * (z02 * z12 + a2), a2 * b2, b2 * (z01 * z02 + b2)
            parts.append([numerator * inverse for numerator in numerators])
        alpha, beta, kappa = (sum(part[1:], part[0]) for part in zip(*parts, strict=True))
        # Cramer's rule for ρ11 and ρ22, left over the determinant, which is then ρ00.
        minor, lost = alpha * kappa - beta * beta, s + GAMMA
        one = minor + alpha * lost - beta * (s + GAMMA_20)
        two = minor + beta * (s + GAMMA_10)
        zero = one + (s + GAMMA_10) * (kappa + lost) + kappa * (s + GAMMA_20) - beta * lost
        held, out = one + two, GAMMA_10 * one + GAMMA_20 * two
        inverse = 1 / (s * (zero + held) + out)
        return zero * inverse, held * inverse, out * inverse
