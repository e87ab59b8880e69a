"""From a real device database to a virtual one."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

_PACKAGE = "sbc_lab.virtual"
_DRIVERS = "cores.interpreted.drivers"
# Real module and class → our module and class.
_DUMMIES = {
    ("artiq.coredevice.core", "Core"): (f"{_DRIVERS}.core", "Core"),
    ("artiq.coredevice.dma", "CoreDMA"): (f"{_DRIVERS}.core", "CoreDMA"),
    ("artiq.coredevice.ttl", "TTLOut"): (f"{_DRIVERS}.ttl", "TTLOut"),
    ("artiq.coredevice.ttl", "TTLInOut"): (f"{_DRIVERS}.ttl", "TTLInOut"),
    ("artiq.coredevice.edge_counter", "EdgeCounter"): (f"{_DRIVERS}.ttl", "EdgeCounter"),
    ("artiq.coredevice.spi2", "SPIMaster"): (f"{_DRIVERS}.urukul", "SPIMaster"),
    ("artiq.coredevice.urukul", "CPLD"): (f"{_DRIVERS}.urukul", "CPLD"),
    ("artiq.coredevice.ad9910", "AD9910"): (f"{_DRIVERS}.ad9910", "AD9910"),
    ("sbc_lab.lab", "Lab"): ("lab", "VirtualLab"),
}


def is_virtual(entry: object) -> bool:
    """Whether a database entry is one that `virtualize` made."""
    return isinstance(entry, dict) and str(entry.get("module")).startswith(f"{_PACKAGE}.")


def virtualize(device_db: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `device_db` with a dummy for every driver and controller.

    Names, aliases and channels stay. A device that has no dummy fails when it is used, not before.
    Nothing in the result opens a connection, and a virtual database comes back unchanged.
    """
    return {name: _virtual(name, deepcopy(entry)) for name, entry in device_db.items()}


def _virtual(name: str, entry: Any) -> Any:
    kinds = ("local", "controller", "controller_aux_target")
    if not isinstance(entry, dict) or entry.get("type") not in kinds or is_virtual(entry):
        return entry
    real = (entry.get("module", ""), entry.get("class", ""))
    if entry["type"] == "local" and real in _DUMMIES:
        (module, dummy), arguments = _DUMMIES[real], entry.get("arguments", {})
    elif "aqctl_sbc_power_meter" in entry.get("command", ""):
        module, dummy, arguments = f"{_DRIVERS}.other", "PowerMeter", {"name": name}
    else:
        kind = real[1] or "controller"
        module, dummy, arguments = f"{_DRIVERS}.other", "NoDummy", {"name": name, "kind": kind}
    return {
        "type": "local",
        "module": f"{_PACKAGE}.{module}",
        "class": dummy,
        "arguments": arguments,
        # Under a key that neither ARTIQ nor its controller manager acts on.
        "real": entry,
    }


def realize(device_db: Mapping[str, Any]) -> dict[str, Any]:
    """The database that `device_db` was made from."""
    return {
        name: deepcopy(entry["real"] if is_virtual(entry) else entry)
        for name, entry in device_db.items()
    }
