"""What runs a kernel on the virtual crate: Python itself, or an emulated processor."""

from typing import Any


def kernels(kind: Any) -> dict[str, Any]:
    """The methods of a class that run on the core device, by name."""
    members = {k: v for base in reversed(kind.__mro__) for k, v in vars(base).items()}
    return {
        name: member
        for name, member in members.items()
        if getattr(getattr(member, "artiq_embedded", None), "core_name", None)
    }
