"""The power meter, and the stand-in for every device that has no dummy."""

from typing import Any

from sbc_lab.virtual.cores.interpreted.drivers import TRY_EMULATED, Dummy, Unsupported

_AVERAGING = 100_000_000  # Nanoseconds for one reading.
_RELATIVE_NOISE, _NOISE_FLOOR = 0.005, 1e-9


class PowerMeter(Dummy):
    """Answers like ``aqctl_sbc_power_meter``, from the light on the virtual table."""

    def __init__(self, dmgr: Any, name: str) -> None:
        self._crate = dmgr.get("core").crate

    def ping(self) -> bool:
        return True

    def set_wavelength(self, metres: float) -> None:
        """The virtual sensor's response is flat."""

    def get_power(self) -> float:
        crate = self._crate
        crate.spend(_AVERAGING)
        crate.catch_up()
        power = crate.bench.power_at_meter()
        return float(crate.bench.rng.normal(power, _RELATIVE_NOISE * power + _NOISE_FLOOR))


class NoDummy:
    """Can be asked for, but not used."""

    def __init__(self, dmgr: Any, name: str, kind: str, card: bool = False) -> None:
        self._what = f"{name} ({kind})"
        self._remedy = f" {TRY_EMULATED}" if card else ""

    def __getattr__(self, name: str) -> Any:
        fault = f"The virtual lab has no dummy for {self._what}, so {name} cannot be used."
        raise Unsupported(fault + self._remedy)
