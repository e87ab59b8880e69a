"""Quantities as people type and read them: ``3ms``, ``"22.9 µs"`` or a bare SI number."""

import math
import re
import unicodedata
from decimal import Decimal

from quantiphy import Quantity

from sbc_lab.errors import InputError

# Other spellings of a unit, and what one of them is worth in it.
_SPELLINGS: dict[str, dict[str, float]] = {
    "s": {"sec": 1, "min": 60, "h": 3600},
    "deg": {"°": 1},
    "G": {"T": 1e4},
    "1/s": {"/s": 1, "quanta/s": 1},
    "Hz/√W": {"Hz/sqrt(W)": 1},
}
_NUMBER = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")


def parse_quantity(value: object, unit: str) -> float:
    """The finite SI value of a number, or of text that is a number with or without `unit`."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"{value!r} is not a number")
    try:
        number = _parse_text(value, unit) if isinstance(value, str) else float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a finite number")
    return number


def _parse_text(text: str, unit: str) -> float:
    # NFKC makes one character of both mu signs, and a space of a no-break space.
    plain = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("−", "-").strip()
    match = _NUMBER.fullmatch(plain)
    if not match:
        raise InputError(f"{text!r} is not a number")
    number, suffix = float(match[1].replace("_", "")), match[2]
    if not suffix:
        return number
    if re.match(r",\d", suffix):
        raise InputError(f"{text!r} has a comma; write the number with a decimal point only")
    for spelling, worth in {unit: 1.0, **_SPELLINGS.get(unit, {})}.items():
        prefix = suffix.removesuffix(spelling)
        if spelling and suffix.endswith(spelling) and prefix in ("", *"GMkmunp"):
            # In decimal, so that "22.9 us" is the same float as 22.9e-6.
            scale = Decimal(repr(float(Quantity(f"1{prefix}"))))
            return float(Decimal(repr(number)) * scale) * worth
    wanted = f"in {unit}" if unit else "a plain number"
    raise InputError(f"{text!r} has the unit {suffix!r}, but this must be {wanted}")


def show(value: float, unit: str = "", digits: int = 4) -> str:
    """`value` to `digits` significant figures, with an SI prefix if `unit` takes one."""
    if unit in ("s", "Hz", "W", "Hz/s", "Hz/√W") and math.isfinite(value):
        text = str(Quantity(value, unit).render(prec=digits - 1))
        return text.replace(" u", " µ")
    return f"{value:.{digits}g} {unit}".strip()


def show_with_error(value: float, error: float, unit: str = "") -> str:
    """``value ± error``, both rounded at the error's second digit."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{show(value, unit)} ± {show(error, unit)}"
    places = 1 - math.floor(math.log10(error))
    return " ± ".join(show(round(number, places) + 0.0, unit, 10) for number in (value, error))


def printable(text: str) -> str:
    """Someone else's text on one line, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text)
