"""What the modes that are not driven, the spectators, do to the Rabi frequency of the one that is.

A spectator in Fock state n multiplies it by ⟨n| exp(iηX) |n⟩, which is about 1 − η²(n + ½).
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from sim._types import Floats, choice, whole
from sim.ion.apparatus import Apparatus
from sim.ion.fock import coupling, cutoff, thermal
from sim.schedule import AXIAL

_TOLERANCE = 1e-6


def rabi_classes(
    apparatus: Apparatus,
    mode: str = AXIAL,
    populations: Mapping[str, ArrayLike] | None = None,
    count: int = 6,
) -> tuple[Floats, Floats]:
    """The spectators' factor on the Rabi frequency of `mode`, as a few values and their weights.

    To include the spectators in a single-mode result, work it out with the Rabi frequency times
    each factor, and take the weighted mean. That is exact for a polynomial of degree
    2·`count` − 1 in the factor. A flop needs about one more class for each radian by which the
    factor's standard deviation spreads its phase. Without spectators the one factor is 1.

    Args:
        apparatus: The ion with all its modes.
        mode: The mode that is driven.
        populations: Fock populations by mode. A mode left out is thermal at its `initial_nbar`.
        count: The most classes to give.
    """
    choice("mode", mode, tuple(apparatus.modes))
    count, spectators = whole("count", count, 1, 100), []
    for name, spectator in apparatus.modes.items():
        if name == mode:
            continue
        if populations and name in populations:
            own = np.asarray(populations[name], dtype=float)
        else:
            own = thermal(spectator.initial_nbar, cutoff(spectator.initial_nbar, _TOLERANCE))
        spectators.append((apparatus.alone(name).eta_729, own.tobytes()))
    factors, weights = _classes(tuple(spectators), count)
    return factors.copy(), weights.copy()


@lru_cache(maxsize=64)  # A fit varies the driven mode, and leaves the spectators as they are.
def _classes(spectators: tuple[tuple[float, bytes], ...], count: int) -> tuple[Floats, Floats]:
    """`rabi_classes` for each spectator's η and populations."""
    if not spectators:
        return np.ones(1), np.ones(1)
    (factors, weights), (eta, populations) = _classes(spectators[:-1], count), spectators[-1]
    own = np.frombuffer(populations)
    products = np.outer(factors, coupling(eta, 0, len(own))), np.outer(weights, own)
    return quadrature(products[0].ravel(), products[1].ravel(), count)


def quadrature(values: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Gauss's rule for a distribution: at most `count` values, and weights that sum to one."""
    basis = polynomials(values, np.sqrt(np.maximum(weights, 0)), count)
    nodes, vectors = np.linalg.eigh((basis * values) @ basis.T)
    return nodes, vectors[0] ** 2


def polynomials(values: Floats, start: Floats, count: int) -> Floats:
    """Orthonormal rows that span `start` times the first `count` powers of `values` (Lanczos)."""
    basis = np.zeros((count, len(values)))
    basis[0] = start / np.linalg.norm(start)
    scale = np.abs(values).max()
    for size in range(1, count):
        vector = values * basis[size - 1]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        if (norm := np.sqrt(vector @ vector)) <= 1e-7 * scale:
            return basis[:size]
        basis[size] = vector / norm
    return basis
