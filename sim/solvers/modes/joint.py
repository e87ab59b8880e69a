"""The joint Fock distribution of several modes, held in a few classes for each.

Three hot modes have over 10⁷ joint states, but a spectator acts only through its factor g(n) on
the Rabi frequency. So the distribution is kept as a small tensor over a few functions of each n,

    P(n₁, n₂, …) = Σ core[α, β, …] · B₁[n₁, α] · B₂[n₂, β] · …

A mode's functions are its ground state, its marginal times the first polynomials in g, and the
strongest shapes by which it is correlated with the others. They are mixed so that g is diagonal in
them, which makes each one a class with one value of the factor, as in Gauss's quadrature.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from sim._types import Floats
from sim.ion.spectators import polynomials

# The number of modes → the most polynomials, and the most shapes of correlation, for each.
_RANKS = {2: (14, 10), 3: (9, 6), 4: (6, 4), 5: (4, 3), 6: (3, 3)}
_FAINT = 1e-5  # a shape of correlation that is weaker than this is dropped
_RARE = 1e-6  # classes that together hold less than this do not widen the range of factors
_WEAKEST = 1e-3  # a smaller factor is taken as this one

# A factor on the Rabi frequency and rows of populations, which may be negative → those rows after.
Solver = Callable[[float, Floats], Floats]


@dataclass(frozen=True)
class Accuracy:
    """How finely a stage is solved.

    It is solved for `density` factors per unit of their range, and interpolated between those.
    Parts of the distribution that are weaker than `tolerance` are left out.
    """

    density: float
    tolerance: float


@dataclass(frozen=True, eq=False)
class _Classes:
    """One mode: g(n), each class's function of n as a column, and each class's value of g."""

    carrier: Floats
    shapes: Floats
    factors: Floats

    @cached_property
    def totals(self) -> Floats:
        return self.shapes.sum(axis=0)

    @cached_property
    def sizes(self) -> Floats:
        return np.abs(self.shapes).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Joint:
    """A joint distribution. Modes are numbered, and every change returns a new one."""

    _modes: tuple[_Classes, ...]
    _core: Floats

    @classmethod
    def product(cls, populations: Sequence[Floats], carriers: Sequence[Floats]) -> "Joint":
        """Independent modes, with each one's signed carrier element g(n)."""
        pairs = zip(carriers, populations, strict=True)
        modes = tuple(_Classes(carrier, own[:, None], np.ones(1)) for carrier, own in pairs)
        joint = cls(modes, np.ones((1,) * len(modes)))
        for index in range(len(modes)):
            joint = joint.changed(index, lambda shapes: shapes)
        return joint

    @cached_property
    def marginals(self) -> list[Floats]:
        """Each mode's own Fock populations."""
        found = []
        for index, mode in enumerate(self._modes):
            own = np.maximum(mode.shapes @ (self._unfolded(index) @ self._over(index, "totals")), 0)
            found.append(own / own.sum())
        return found

    def grounds(self) -> Floats:
        """Indexed by 1 or 0 for each mode: the chance that those with a 1 are all in n = 0."""
        table = self._core
        for mode in self._modes:
            table = np.tensordot(table, np.array([mode.totals, mode.shapes[0]]), axes=(0, 1))
        return np.clip(table / table.flat[0], 0, 1)

    def changed(self, index: int, change: Callable[[Floats], Floats]) -> "Joint":
        """After a linear `change` of columns of one mode's populations, whatever the others are."""
        return self._with(index, change(self._modes[index].shapes), self._unfolded(index))

    def driven(self, index: int, solve: Solver, accuracy: Accuracy) -> "Joint":
        """After a change of one mode that depends on the others' factor on the Rabi frequency."""
        return self._with(index, *self._solved(index, solve, accuracy))

    def counted(self, index: int, solve: Solver, accuracy: Accuracy) -> tuple["Joint", float]:
        """`driven`, for a solver that ends each row with a count; and the mean of that count."""
        columns, rows = self._solved(index, solve, accuracy)
        mean = float(columns[-1] @ rows @ self._over(index, "totals"))
        return self._with(index, columns[:-1], rows), mean

    def _solved(self, index: int, solve: Solver, accuracy: Accuracy) -> tuple[Floats, Floats]:
        """The arguments of `_with` after `solve`."""
        shapes, core = self._modes[index].shapes, self._unfolded(index)
        sizes = self._over(index, "sizes")
        chances = np.abs(self._modes[index].totals @ core * self._over(index, "totals"))
        least = (accuracy.tolerance * np.linalg.norm(core * sizes)) ** 2
        after, rows = [], []
        for factor, shares in _nodes(np.abs(self._over(index, "factors")), chances, accuracy):
            part = core * shares
            weighted = part * sizes
            strengths, vectors = np.linalg.eigh(weighted @ weighted.T)
            vectors = vectors[:, strengths > least]
            if vectors.size:
                after.append(solve(max(factor, _WEAKEST), (shapes @ vectors).T))
                rows.append(vectors.T @ part)
        return np.vstack(after).T, np.vstack(rows)

    def _unfolded(self, index: int) -> Floats:
        """The core with one row for each class of a mode, and a column for each of the rest."""
        return np.moveaxis(self._core, index, 0).reshape(self._core.shape[index], -1)

    def _over(self, index: int, name: str) -> Floats:
        """For each column of `_unfolded`, the product of the other modes' attribute `name`."""
        others = [getattr(mode, name) for i, mode in enumerate(self._modes) if i != index]
        return reduce(lambda a, b: np.outer(a, b).ravel(), others)

    def _with(self, index: int, columns: Floats, rows: Floats) -> "Joint":
        """The distribution `columns` @ `rows`, unfolded along one mode, in new classes."""
        carrier, (degree, most) = self._modes[index].carrier, _RANKS[len(self._modes)]
        weighted = rows * self._over(index, "sizes")
        strengths, vectors = np.linalg.eigh(weighted @ weighted.T)
        kept = strengths > 1e-15 * strengths[-1]
        spread = columns @ (vectors[:, kept] * np.sqrt(strengths[kept]))
        marginal = columns @ (rows @ self._over(index, "totals"))
        root = np.sqrt(np.maximum(marginal, np.linalg.norm(spread, axis=1) / 2) + 1e-20)

        # Orthonormal functions of n ≥ 1, in the inner product Σ a·b / marginal.
        basis = polynomials(carrier[1:], root[1:], degree)
        rest = spread[1:] / root[1:, None]
        rest -= basis.T @ (basis @ rest)
        strengths, vectors = np.linalg.eigh(rest.T @ rest)
        strong = np.flatnonzero(strengths > _FAINT**2)[-most:]
        basis = np.linalg.qr(np.hstack([basis.T, rest @ vectors[:, strong]]))[0]
        factors, mixing = np.linalg.eigh((basis.T * carrier[1:]) @ basis)
        classes = np.zeros((len(root), len(factors) + 1))
        classes[0, 0], classes[1:, 1:] = 1, basis @ mixing

        core = ((classes.T / root) @ columns / marginal.sum()) @ rows
        shape = [count for i, count in enumerate(self._core.shape) if i != index]
        mode = _Classes(carrier, classes * root[:, None], np.append(carrier[0], factors))
        modes = (*self._modes[:index], mode, *self._modes[index + 1 :])
        return Joint(modes, np.moveaxis(core.reshape(-1, *shape), 0, index))


def _nodes(factors: Floats, chances: Floats, accuracy: Accuracy) -> Iterator[tuple[float, Floats]]:
    """The factors to solve for, each with the share that every one of `factors` takes of it."""
    order = np.argsort(factors)
    low = factors[order[np.searchsorted(np.cumsum(chances[order]), _RARE)]]
    high = factors.max()
    count = 1 if high - low < 1e-4 else 2 + math.ceil(accuracy.density * math.sqrt(high - low))
    if len(factors) <= count:
        yield from zip(factors.tolist(), np.eye(len(factors)), strict=True)
        return
    if count == 1:
        yield float(chances @ factors / chances.sum()), np.ones(len(factors))
        return
    # Cubic interpolation, on nodes that crowd towards the cold spectators, where the weight is.
    steps = np.linspace(0, 1, count) ** 1.5
    places = np.minimum((high - factors) / (high - low), 1)
    points = min(4, count)
    first = np.clip(np.searchsorted(steps, places) - points // 2, 0, count - points)
    shares = np.zeros((count, len(factors)))
    for i in range(points):
        others = [steps[first + j] for j in range(points) if j != i]
        ratios = [(places - other) / (steps[first + i] - other) for other in others]
        shares[first + i, np.arange(len(factors))] = np.prod(ratios, axis=0)
    yield from zip((high - steps * (high - low)).tolist(), shares, strict=True)
