"""Dummies with the methods, events and timing of ARTIQ's drivers."""

from typing import Any

from sbc_lab.errors import LabError

TRY_EMULATED = "The emulated core, `--core emulated`, runs ARTIQ's real drivers."


class Unsupported(LabError, AttributeError):
    """Something that the real device could do, and the virtual one cannot."""


class Dummy:
    """A dummy that says so when it is asked for more than it has."""

    def __getattr__(self, name: str) -> Any:
        raise Unsupported(f"The virtual {type(self).__name__} has no {name}. {TRY_EMULATED}")


def int32(value: int) -> int:
    """The lowest 32 bits, as a kernel's signed integer."""
    return (int(value) + 2**31) % 2**32 - 2**31
