"""From a real device database to a virtual one."""

from collections.abc import Mapping
from copy import deepcopy
from importlib.util import find_spec
from typing import Any

from sbc_lab.errors import InputError, did_you_mean

CORES = ("interpreted", "emulated")

_PACKAGE = "sbc_lab.virtual"
_DRIVERS = "cores.interpreted.drivers"
_CORE, _LAB = ("artiq.coredevice.core", "Core"), ("sbc_lab.lab", "Lab")
# Real module and class → our module and class.
_DUMMIES = {
    ("artiq.coredevice.cache", "CoreCache"): (f"{_DRIVERS}.core", "CoreCache"),
    _CORE: (f"{_DRIVERS}.core", "Core"),
    ("artiq.coredevice.dma", "CoreDMA"): (f"{_DRIVERS}.core", "CoreDMA"),
    ("artiq.coredevice.ttl", "TTLOut"): (f"{_DRIVERS}.ttl", "TTLOut"),
    ("artiq.coredevice.ttl", "TTLInOut"): (f"{_DRIVERS}.ttl", "TTLInOut"),
    ("artiq.coredevice.edge_counter", "EdgeCounter"): (f"{_DRIVERS}.ttl", "EdgeCounter"),
    ("artiq.coredevice.spi2", "SPIMaster"): (f"{_DRIVERS}.urukul", "SPIMaster"),
    ("artiq.coredevice.urukul", "CPLD"): (f"{_DRIVERS}.urukul", "CPLD"),
    ("artiq.coredevice.ad9910", "AD9910"): (f"{_DRIVERS}.ad9910", "AD9910"),
    _LAB: ("lab", "VirtualLab"),
}


def is_virtual(entry: object) -> bool:
    """Whether a database entry is one that `virtualize` made."""
    return isinstance(entry, dict) and str(entry.get("module")).startswith(f"{_PACKAGE}.")


def require(core: str) -> None:
    """Refuse a core that is unknown, or whose packages are not installed."""
    if core not in CORES:
        raise InputError(f"core: {core!r} is unknown. {did_you_mean(str(core), CORES)}")
    if core == "emulated" and (absent := missing()):
        raise InputError(f"The emulated core needs {absent}")


def missing() -> str:
    """What has to be installed for the emulated core, or else an empty text."""
    extra = "the extra `emulator`: pip install 'sbc-lab[emulator]'."
    has_extra = find_spec("unicorn") and find_spec("elftools")
    try:
        if find_spec("artiq.compiler"):
            return "" if has_extra else extra
    except (ImportError, ValueError):
        pass
    return (
        f"ARTIQ 8 or 9, for its compiler. Install sbc-lab in your ARTIQ environment, with {extra}"
    )


def virtualize(device_db: Mapping[str, Any], core: str = "interpreted") -> dict[str, Any]:
    """A copy of `device_db` in which nothing opens a connection. Names, aliases and channels stay.

    For the "interpreted" core every driver and controller becomes a dummy. The "emulated" core
    keeps the drivers that have kernels. A device that has no dummy fails when it is used, not
    before. A database that is virtual already may be given too.
    """
    require(core)
    return {name: _virtual(name, entry, core) for name, entry in realize(device_db).items()}


def _virtual(name: str, entry: Any, core: str) -> Any:
    kinds = ("local", "controller", "controller_aux_target")
    if not isinstance(entry, dict) or entry.get("type") not in kinds:
        return entry
    real, arguments = (entry.get("module", ""), entry.get("class", "")), entry.get("arguments", {})
    local = entry["type"] == "local"
    if local and core == "emulated" and real != _LAB:
        if real == _CORE:
            module, dummy = "cores.emulated.core", "Core"
        elif real in _DUMMIES:
            return entry
        else:
            module, dummy = "cores.emulated.drivers", "real"
            arguments = {"name": name, "module": real[0], "kind": real[1], "arguments": arguments}
    elif local and real in _DUMMIES:
        module, dummy = _DUMMIES[real]
    elif "aqctl_sbc_power_meter" in entry.get("command", ""):
        module, dummy, arguments = f"{_DRIVERS}.other", "PowerMeter", {"name": name}
    else:
        module, dummy = f"{_DRIVERS}.other", "NoDummy"
        card = real[0].startswith("artiq.coredevice.")
        arguments = {"name": name, "kind": real[1] or "controller", "card": card}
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
