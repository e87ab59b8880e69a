"""The drivers of the emulated core: the real ones, if they have kernels."""

import importlib
from typing import Any

from artiq.coredevice.core import Core

from sbc_lab.virtual.cores import kernels
from sbc_lab.virtual.cores.interpreted.drivers.other import NoDummy


def real(dmgr: Any, name: str, module: str, kind: str, arguments: dict[str, Any]) -> Any:
    """The real driver, unless it might open a connection: it has no kernels, or it is a core."""
    try:
        found = getattr(importlib.import_module(module), kind)
    except ImportError:
        return NoDummy(dmgr, name, f"{module}.{kind}, which cannot be imported")
    if not kernels(found) or issubclass(found, Core):
        return NoDummy(dmgr, name, kind)
    return found(dmgr, **arguments)
