"""The functions of numbers that a kernel imports from the firmware, with C's results.

Each comes with its types: those of its arguments in the notation of `struct`, then the result's.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Functions = dict[str, tuple[str, Callable[..., Any]]]


def _quotient(a: int, b: int) -> int:
    return abs(a) // abs(b) * (-1 if (a < 0) != (b < 0) else 1) if b else -1


def _remainder(a: int, b: int) -> int:
    return a - b * _quotient(a, b)


def _round(x: float) -> float:
    """Halves go away from zero, unlike Python's."""
    whole = np.trunc(x)
    return whole + math.copysign(1, x) if abs(x - whole) >= 0.5 else whole


def _truncation(low: int, high: int) -> Callable[[float], int]:
    return lambda x: 0 if math.isnan(x) else int(min(max(x, low), high))


def _comparison(unordered: int) -> Callable[[float, float], int]:
    return lambda a, b: unordered if math.isnan(a) or math.isnan(b) else (a > b) - (a < b)


def _from(module: Any, types: str, names: str, **renamed: str) -> Functions:
    sources = {name: name for name in names.split()} | renamed
    return {name: (types, getattr(module, source)) for name, source in sources.items()}


FUNCTIONS: Functions = {
    **_from(np, "dd", "cbrt ceil cos cosh exp expm1 fabs floor log log10 rint"),
    **_from(np, "dd", "sin sinh sqrt tan tanh", acos="arccos", asin="arcsin", atan="arctan"),
    **_from(np, "dd", "", acosh="arccosh", asinh="arcsinh", atanh="arctanh"),
    **_from(np, "ddd", "copysign fmod hypot nextafter", atan2="arctan2", pow="power"),
    **_from(special, "dd", "erf erfc j0 j1 y0 y1", lgamma="gammaln"),
    **_from(special, "idd", "yn", jn="jv"),
    "ldexp": ("did", np.ldexp),
    "round": ("dd", _round),
    # What the processor has no instruction for.
    "__powidf2": ("did", np.power),
    "__muldi3": ("qqq", operator.mul),
    "__divdi3": ("qqq", _quotient),
    "__moddi3": ("qqq", _remainder),
    "__udivdi3": ("QQq", _quotient),
    "__umoddi3": ("QQq", _remainder),
    "__ashldi3": ("qiq", lambda a, n: a << (n & 63)),
    "__ashrdi3": ("qiq", lambda a, n: a >> (n & 63)),
    "__lshrdi3": ("Qiq", lambda a, n: a >> (n & 63)),
    "__floatdidf": ("qd", float),
    "__fixdfdi": ("dq", _truncation(-(2**63), 2**63 - 1)),
    # And what an older Kasli, which has no floating-point unit, needs besides.
    **_from(np, "ddd", "", __adddf3="add", __subdf3="subtract"),
    **_from(np, "ddd", "", __muldf3="multiply", __divdf3="divide"),
    **dict.fromkeys(("__eqdf2", "__nedf2", "__ltdf2", "__ledf2"), ("ddi", _comparison(1))),
    **dict.fromkeys(("__gtdf2", "__gedf2"), ("ddi", _comparison(-1))),
    "__unorddf2": ("ddi", lambda a, b: math.isnan(a) or math.isnan(b)),
    "__floatsidf": ("id", float),
    "__floatunsidf": ("Id", float),
    "__fixdfsi": ("di", _truncation(-(2**31), 2**31 - 1)),
    "__fixunsdfsi": ("di", _truncation(0, 2**32 - 1)),
}
# These compile for every crate, but only a Kasli-SoC's firmware has them.
SOC_FUNCTIONS: Functions = {
    **_from(np, "dd", "exp2 log2 trunc"),
    **_from(np, "ddd", "fmax fmin"),
    **_from(special, "dd", "", tgamma="gamma"),
}
