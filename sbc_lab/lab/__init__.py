"""What a lab is: lab.toml, its calibrated quantities, their records, and what is stale."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbc_lab.lab.lab import LINES, Lab

__all__ = ["LINES", "Lab"]


def __getattr__(name: str) -> Any:
    # `Lab` loads NumPy and the physics, which a program that only writes records does not need.
    if name in __all__:
        return getattr(import_module("sbc_lab.lab.lab"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
