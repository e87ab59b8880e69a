"""exp(tA)·x for a stiff A, by shift-and-invert Arnoldi iteration."""

from collections.abc import Callable

import numpy as np

from sim._types import Floats

Resolvent = Callable[[Floats], Floats]

_SHIFT = 20.0  # σ·t; the iteration count is flat around here
_CHECKS = (12, 16, 20, 24, 28, 33, 39, 46, 54, 64)  # basis sizes at which to test convergence
_MAX_STEPS = 2000


def evolve(
    resolvent: Callable[[float], Resolvent], state: Floats, time: float, tolerance: float
) -> tuple[Floats, Floats]:
    """exp(time·A)·state, and its integral over that time.

    ``resolvent(σ)`` has to return a function that applies σ·(σ − A)⁻¹.

    Stiffness costs nothing, but oscillation does: a step that does not converge is shortened,
    and lengthened again once the oscillation has died away.
    """
    left = step = 1.0  # as fractions of `time` they are dyadic, so they add up exactly
    integral = np.zeros(len(state))
    for _ in range(_MAX_STEPS):
        shift = _SHIFT / (step * time)
        result, basis = _step(resolvent(shift), state, tolerance)
        if result is None:
            step /= 2
            continue
        state, left = result[0], left - step
        integral += step * time * result[1]
        if left == 0:
            return state, integral
        if basis <= _CHECKS[4] and left % (2 * step) == 0:
            step *= 2
    raise ValueError(
        "duration is too long for so little damping: shorten the stage or raise rabi_854"
    )


def _step(solve: Resolvent, state: Floats, tolerance: float) -> tuple[Floats | None, int]:
    """The state after a step of _SHIFT/σ and its mean, or None if they do not converge.

    The basis size that was used comes with them.
    """
    from scipy.linalg import expm

    norm = float(np.linalg.norm(state))
    if norm == 0:
        return np.array([state, state]), 0
    basis = np.empty((_CHECKS[-1] + 1, len(state)))
    hessenberg = np.zeros((_CHECKS[-1] + 1, _CHECKS[-1]))
    basis[0] = state / norm
    previous = np.zeros(_CHECKS[-1])
    for size in range(1, _CHECKS[-1] + 1):
        vector, known = solve(basis[size - 1]), basis[:size]
        overlaps = known @ vector
        vector -= overlaps @ known
        again = known @ vector
        vector -= again @ known
        hessenberg[:size, size - 1] = overlaps + again
        rest = hessenberg[size, size - 1] = np.sqrt(vector @ vector)
        exhausted = rest < 1e-13 * abs(hessenberg[0, 0])
        if exhausted or size in _CHECKS:
            exponent = np.zeros((size + 1, size + 1))  # One more column integrates.
            exponent[:size, :size] = _SHIFT * (
                np.eye(size) - np.linalg.inv(hessenberg[:size, :size])
            )
            exponent[0, size] = 1
            with np.errstate(all="ignore"):  # a small basis can have a growing mode
                weights = expm(exponent)[:size, [0, size]].T
                change = np.linalg.norm(weights[0] - previous[:size])
            if exhausted or change < tolerance:
                return norm * (weights @ known), size
            previous[:size] = weights[0]
        basis[size] = vector / rest
    return None, size
