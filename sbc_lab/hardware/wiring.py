"""Which device each key of lab.toml's [wiring] has to name."""

from collections.abc import Mapping
from typing import Any

from sbc_lab.errors import InputError, did_you_mean
from sbc_lab.lab import Lab
from sbc_lab.lab.config import Config, Wiring
from sbc_lab.lab.devices import LAB_KEY, resolve

_DDS, _OUTPUT, _INPUT = ("AD9910",), ("TTLOut", "TTLInOut"), ("TTLInOut",)
REQUIRED = {
    "dds_729": _DDS,
    "dds_854": _DDS,
    "dds_eom": _DDS,
    "ttl_397": _OUTPUT,
    "ttl_866": _OUTPUT,
    "shutter_854": _OUTPUT,
    "amplifier_gate": _OUTPUT,
    "pmt": ("EdgeCounter", "TTLInOut"),
}
OPTIONAL = {"lock_status": _INPUT, "seed_present": _INPUT, "line_trigger": _INPUT}
OUTPUTS = [key for key, kinds in REQUIRED.items() if kinds is _OUTPUT]
STATUS_INPUTS = ["lock_status", "seed_present"]
_INVERTIBLE = OUTPUTS + STATUS_INPUTS


def wired(wiring: Wiring) -> dict[str, str]:
    """The name of each device on the crate, by its key."""
    return {key: name for key in REQUIRED | OPTIONAL if (name := getattr(wiring, key))}


def problems(device_db: Mapping[str, Any], config: Config) -> list[str]:
    """One message for each wire that is missing, of the wrong type, or used twice."""
    wiring, found = config.wiring, []
    wanted: list[tuple[str, str, tuple[str, ...]]]
    wanted = [("core", "core", ("Core",)), ("core_dma", "core_dma", ("CoreDMA",))]
    for key, kinds in (REQUIRED | OPTIONAL).items():
        if key in REQUIRED or getattr(wiring, key):
            wanted.append((f"wiring.{key}", getattr(wiring, key), kinds))
    wanted += [("wiring.shared_cards", card, ("CPLD",)) for card in wiring.shared_cards]
    users: dict[str, str] = {}
    for key, name, kinds in wanted:
        try:
            own_name, entry = resolve(device_db, name)
            kind = entry.get("class", entry.get("type"))
            if kind not in kinds:
                raise InputError(f"{name} is a {kind}, but has to be a {' or '.join(kinds)}.")
            claimed = [own_name]
            if kinds is _DDS:
                claimed += _dds_switch(device_db, name, entry, _needs_switch(key, config))
            for device in claimed:
                if users.setdefault(device, key) != key:
                    raise InputError(f"{device} is already used by {users[device]}.")
        except InputError as error:
            found.append(f"{key}: {error}")
    if wiring.power_meter:
        try:
            resolve(device_db, wiring.power_meter)
        except InputError as error:
            found.append(f'wiring.power_meter: {error} Write "" if there is no meter.')
    found += [
        f"wiring.active_low: {key} is not a TTL's key. {did_you_mean(key, _INVERTIBLE)}"
        for key in wiring.active_low
        if key not in _INVERTIBLE
    ]
    return found


def _needs_switch(key: str, config: Config) -> bool:
    by_rf = config.laser_854.switch == "rf"
    return key == "wiring.dds_729" or (key == "wiring.dds_854" and by_rf)


def _dds_switch(
    device_db: Mapping[str, Any], name: str, entry: Mapping[str, Any], needed: bool
) -> list[str]:
    arguments = entry.get("arguments", {})
    cpld = resolve(device_db, arguments.get("cpld_device", f"the CPLD of {name}"))[1]
    if not cpld.get("arguments", {}).get("io_update_device"):
        raise InputError(f"the CPLD of {name} has no io_update_device, which timed writes need.")
    if arguments.get("sw_device"):
        return [resolve(device_db, arguments["sw_device"])[0]]
    if needed:
        raise InputError(f"{name} has no sw_device. Its RF switch has to be on a TTL.")
    return []


def find_lab(environment: Any) -> Lab:
    """The `Lab` of an experiment's device database."""
    if LAB_KEY not in environment.get_device_db():
        raise InputError(
            f'device_db.py has no entry "{LAB_KEY}", which says where calibrations/ is. '
            "Copy it from the device_db.py that `sbc-lab init` writes."
        )
    try:
        return environment.get_device(LAB_KEY)
    except Exception as error:
        # ARTIQ wraps the message that names the key in one that does not.
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise
