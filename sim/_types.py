"""Array aliases, and the checks that every public dataclass shares."""

import math
from numbers import Real

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

TWO_PI = 2 * math.pi
_REAL = (float, int, Real)  # Asking the abstract class takes ten times as long.


def number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    positive: bool = False,
) -> float:
    """`value` as a finite float in [low, high], or a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, _REAL) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    result = float(value)
    if positive and result <= 0:
        raise ValueError(f"{name} must be greater than 0, not {result:g}")
    if result < low:
        raise ValueError(f"{name} must be at least {low:g}, not {result:g}")
    if result > high:
        raise ValueError(f"{name} must be at most {high:g}, not {result:g}")
    return result


def whole(name: str, value: object, low: float, high: float = math.inf) -> int:
    """`value` as an int in [low, high], or a ValueError that names it."""
    result = number(name, value, low, high)
    if result != int(result):
        raise ValueError(f"{name} must be a whole number, not {result:g}")
    return int(result)


def check(
    owner: object,
    name: str,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    positive: bool = False,
) -> None:
    """Validate a field of a frozen dataclass, and store it as a plain float."""
    value = number(name, getattr(owner, name), low, high, positive=positive)
    object.__setattr__(owner, name, value)


def choice(name: str, value: str, known: tuple[str, ...]) -> None:
    """Raise a ValueError that lists `known`, unless `value` is among them."""
    if value not in known:
        raise ValueError(f"{name} must be one of {', '.join(known)}, not {value!r}")
