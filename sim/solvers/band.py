"""Banded matrices, stored as ``band[n, width + d]``: what goes from state n to state n + d.

Transposed, that is LAPACK's own band layout, so BLAS and LAPACK take it without a copy.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from sim._types import Floats


def half_width(band: Floats) -> int:
    """How many states up or down `band` reaches."""
    return band.shape[1] // 2


def neighbours(values: NDArray[Any], width: int) -> NDArray[Any]:
    """A view of ``values[n + d]`` in band layout, with zeros beyond both ends."""
    padded = np.zeros(len(values) + 2 * width, values.dtype)
    padded[width : width + len(values)] = values
    return np.ndarray((len(values), 2 * width + 1), padded.dtype, padded, 0, padded.strides * 2)


def transpose(band: Floats) -> Floats:
    """The band of the transposed matrix."""
    size, width = len(band), half_width(band)
    padded = np.zeros((size + 2 * width, band.shape[1]))
    padded[width : width + size] = band[:, ::-1]
    row, item = padded.strides
    return as_strided(padded, band.shape, (row, row + item)).copy()


def resize(band: Floats, width: int) -> Floats:
    """A copy of `band` with outer diagonals dropped, or zero ones added, to reach `width`."""
    old = half_width(band)
    kept = min(old, width)
    result = np.zeros((len(band), 2 * width + 1))
    result[:, width - kept : width + kept + 1] = band[:, old - kept : old + kept + 1]
    return result


def conserve(band: Floats, total: float) -> Floats:
    """Drop what leaves the matrix and set the diagonal so that each state sends `total`. In place.

    `total` is 1 for probabilities and 0 for rates.
    """
    width = half_width(band)
    band *= neighbours(np.ones(len(band)), width)
    band[:, width] = 0
    band[:, width] = total - band.sum(axis=1)
    return band


def compose(first: Floats, second: Floats) -> Floats:
    """The band of `first` followed by `second`, for stacks of either.

    `first` is indexed [n, i, d] and `second` [n, d, j]; the result is indexed [n, i, d, j].
    """
    size, stack, inner = first.shape
    _, outer, depth = second.shape
    # With a row of zeros between rows, one strided view holds every shifted copy of `second`.
    padded = np.zeros((size + inner, outer + inner, depth))
    padded[inner // 2 : inner // 2 + size, :outer] = second
    row, column, item = padded.strides
    shape = (size, inner, (outer + inner - 1) * depth)
    product = first @ as_strided(padded, shape, (row, row - column, item))
    return product.reshape(size, stack, -1, depth)


def product(first: Floats, second: Floats) -> Floats:
    """The band of `first` followed by `second`."""
    return compose(first[:, None, :], second[:, :, None])[:, 0, :, 0]


def apply(band: Floats, vector: Floats) -> Floats:
    """The matrix times `vector`."""
    from scipy.linalg.blas import dgbmv

    size, width = len(band), half_width(band)
    rows = max(size, 2 * width + 1)  # SciPy's wrapper refuses a band wider than its matrix
    return dgbmv(rows, size, width, width, 1.0, band.T, vector)[:size]
