"""A driven two-level system under laser phase noise, in closed form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sim._types import Floats


class Bloch:
    """Many two-level systems at once. Arguments are angular frequencies.

    With the coherence damped at γ, the inversion has the Laplace transform

        w(s) = ((s+γ)² + δ²) / (s·((s+γ)² + δ²) + Ω²·(s+γ)),

    so it is a sum of three exponentials.
    """

    def __init__(self, rabi: Floats, detuning: Floats, damping: float) -> None:
        # Time is scaled so that every cubic has coefficients of order one.
        scale = np.sqrt(rabi**2 + detuning**2 + damping**2) + 1e-30
        g, d2, r2 = damping / scale, (detuning / scale) ** 2, (rabi / scale) ** 2
        p, q = 1 - 4 * g**2 / 3, g * (16 * g**2 / 27 - 2 / 3 + r2)
        # Cardano's formula, on the branch that gives the root farthest from the other two.
        cube = (np.abs(q) / 2 + np.sqrt(q**2 / 4 + p**3 / 27 + 0j)) ** (1 / 3)
        y = -np.copysign(1, q) * (cube - p / (3 * cube)).real
        split = np.sqrt(-0.75 * y**2 - p + 0j)
        split[np.abs(split) < 1e-6] = 1e-6j  # a double root, parted too little to matter
        roots = np.array([y, -y / 2 + split, -y / 2 - split]) - 2 * g / 3
        residues = (roots + g) ** 2 + d2
        residues /= (roots - roots[[1, 2, 0]]) * (roots - roots[[2, 0, 1]])
        residues = np.where(r2 > 0, residues, [[1], [0], [0]])
        rates = np.where(r2 > 0, np.minimum(roots.real, 0) + 1j * roots.imag, 0) * scale - 1e-30
        # Complex exponentials are dear, so of two conjugate roots the first stands for both.
        conjugate = split.imag != 0
        residues[1:, conjugate] *= [[2], [0]]
        self._real, self._complex = (residues[::2].real, rates[::2].real), (residues[1], rates[1])

    def transfer(self, time: float) -> Floats:
        """The probability of having changed level after `time`."""
        return self._probability(np.exp, time)

    def mean_transfer(self, time: float) -> Floats:
        """`transfer`, averaged from 0 to `time`."""
        return self._probability(lambda x: np.expm1(x) / x, time + 1e-30)

    def _probability(self, mode: Callable[[Any], Any], time: float) -> Floats:
        (first, last), middle = (a * mode(rate * time) for a, rate in (self._real, self._complex))
        return np.minimum(np.maximum((1 - first - middle.real - last) / 2, 0), 1)
