"""A lab's calibrations/ folder: its configuration and records, and the apparatus they describe."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import sim
from sbc_lab.lab.config import AXIAL_KEYS, of_mode, read_config
from sbc_lab.lab.quantities import LINES, QUANTITIES, quantities
from sbc_lab.lab.records import Record, RecordStore
from sim.ion.atom import WAVELENGTH_729, lamb_dicke

__all__ = ["LINES", "Lab"]

_T = TypeVar("_T")
# A value that is calibrated for each mode → its field in `sim.Mode`.
_OF_EACH_MODE = {
    "mode_frequency": "frequency",
    "doppler_nbar": "initial_nbar",
    "heating_rate": "heating_rate",
}


def _eta(mode: sim.Mode) -> float:
    return mode.participation * lamb_dicke(WAVELENGTH_729, mode.frequency, mode.angle_729)


def _with_eta(mode: sim.Mode, eta: float) -> sim.Mode:
    """The 729's angle is what is known least, so it takes up a measured η as far as it can."""
    cosine = eta / _eta(replace(mode, angle_729=0.0))
    angle = math.degrees(math.acos(min(cosine, 1.0)))
    participation = min(mode.participation * max(cosine, 1.0), 1.0)
    along = abs(mode.angle_729) < 90
    return replace(mode, angle_729=angle if along else 180 - angle, participation=participation)


def kept_until_changed(find: Callable[["Lab"], _T]) -> Callable[["Lab"], _T]:
    """Keep what `find` makes of a lab's `config`, `values` and `used`, until one changes."""
    kept: WeakKeyDictionary[Lab, tuple[object, _T]] = WeakKeyDictionary()

    @wraps(find)
    def found(lab: "Lab") -> _T:
        if lab not in kept or kept[lab][0] != (lab.config, lab.values, lab.used):
            kept[lab] = (lab.config, dict(lab.values), dict(lab.used)), find(lab)
        return kept[lab][1]

    return found


class Lab:
    """The ``sbc_lab`` entry of a device database.

    Workers run in results/ and from temporary checkouts, so the database is the one thing that can
    tell an experiment where `folder` is. `overrides` are the pairs of ``--set``. One outranks
    lab.toml, and also the records, except those that were calibrated from it.
    """

    virtual = False

    def __init__(
        self,
        dmgr: object,
        folder: str | Path,
        overrides: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> None:
        self.folder = Path(folder)
        self.overrides = dict(overrides or {})
        self.seed = seed
        own = {k: v for k, v in self.overrides.items() if not k.startswith("virtual.")}
        self.config = read_config(self.folder / "lab.toml", own)
        for key, same in AXIAL_KEYS.items():
            if f"modes.axial.{key}" in own:
                self.overrides.setdefault(same, own[f"modes.axial.{key}"])
        # A partner's mass moves the first guesses of both axial modes.
        moved = ("mode.frequency", "modes.stretch.frequency") if "partner.mass" in own else ()
        self._given = {*self.overrides, *moved}
        self.quantities = quantities(self.config)
        self.guesses = {
            of_mode(name, mode): float(attrgetter(quantity.key)(self.config))
            for name, quantity in QUANTITIES.items()
            for mode in (self.config.trap_modes if quantity.mode else [sim.AXIAL])
        }
        for name, (m_s, m_d) in LINES.items():
            self.guesses[name] = float(sim.zeeman_shift(self.config.laser_729.field, m_s, m_d))
        for mode in self.config.trap_modes.values():
            for name, field in _OF_EACH_MODE.items():
                self.guesses[of_mode(name, mode.name)] = getattr(mode, field)
            self.guesses[of_mode("eta_729", mode.name)] = _eta(mode)
        self.store = RecordStore(self.folder / "records", virtual=self.virtual)
        self.reload()

    def now(self) -> float:
        """The lab's clock, in Unix seconds."""
        return time.time()

    def reload(self) -> None:
        """Read the records again."""
        self.records: dict[str, Record] = self.store.current()
        self.used = {
            name: record
            for name, record in self.records.items()
            if name in self.quantities and self.override(name).items() <= record.quality.items()
        }
        source = self.config.calibration.source_854
        for name in ("resonance_854", "alpha_854"):
            if f"{name}_{source}" in self.used:
                self.used[name] = self.used[f"{name}_{source}"]
        self.values = self.guesses | {name: record.value for name, record in self.used.items()}
        self._match_detection()
        for mode in self.config.trap_modes:  # η falls with the root of the mode frequency.
            eta, frequency = of_mode("eta_729", mode), of_mode("mode_frequency", mode)
            then = self.used[eta].quality if eta in self.used else self.guesses
            self.values[eta] *= math.sqrt(
                then.get(frequency, self.values[frequency]) / self.values[frequency]
            )

    def _match_detection(self) -> None:
        """A threshold holds only for the detection time that it was measured at."""
        threshold, guess = self.used.get("detection_threshold"), self.guesses["detection_time"]
        time = threshold.quality.get("detection_time", guess) if threshold else guess
        if time != guess and self.override("detection_time") and "detection_time" not in self.used:
            del self.used["detection_threshold"]
            self.values["detection_threshold"], time = self.guesses["detection_threshold"], guess
        self.values["detection_time"] = time

    def override(self, name: str) -> dict[str, float]:
        """What a record of `name` notes in its quality when ``--set`` gives the first guess."""
        given = name in self.quantities and self.quantities[name].key in self._given
        return {"guess": self.guesses[name]} if given else {}

    @property
    @kept_until_changed
    def apparatus(self) -> sim.Apparatus:
        """The apparatus as it is known now."""
        config = self.config
        modes = []
        for mode in config.trap_modes.values():
            known: dict[str, Any] = {
                field: self.values[of_mode(name, mode.name)]
                for name, field in _OF_EACH_MODE.items()
            }
            mode, eta = replace(mode, **known), of_mode("eta_729", mode.name)
            modes.append(_with_eta(mode, self.values[eta]) if eta in self.used else mode)
        axial, *others = modes
        return sim.Apparatus(
            mode_frequency=axial.frequency,
            initial_nbar=axial.initial_nbar,
            heating_rate=axial.heating_rate,
            rabi_729=config.laser_729.rabi,
            probe_rabi=config.laser_729.probe_rabi,
            linewidth_729=self.values["linewidth_729"],
            angle_729=axial.angle_729,
            angle_854=axial.angle_854,
            readout_floor=config.detection.floor,
            readout_contrast=config.detection.contrast,
            participation=axial.participation,
            other_modes=tuple(others),
        )

    @property
    def uncertainty(self) -> sim.Uncertainty:
        """The calibrations' errors and lab.toml's expected drift, added in quadrature."""
        drift = self.config.drift

        def error(name: str) -> float:
            record = self.used.get(name)
            if record is None:
                return 0.0
            return record.own_error / (record.value if QUANTITIES[name].relative else 1)

        return sim.Uncertainty(
            rabi_729=math.hypot(drift.rabi_729, error("peak_rabi_729")),
            detuning_729=math.hypot(
                drift.detuning_729, error("line_cooling"), error("mode_frequency")
            ),
            initial_nbar=math.hypot(drift.initial_nbar, error("doppler_nbar")),
            power_854=math.hypot(drift.power_854, 2 * error("alpha_854")),
            detuning_854=math.hypot(drift.detuning_854, error("resonance_854")),
        )

    def rabi_854(self, power: float) -> float:
        """Ω = α√P."""
        return self.values["alpha_854"] * math.sqrt(power)

    def power_854(self, rabi: float) -> float:
        """P = (Ω/α)²."""
        return (rabi / self.values["alpha_854"]) ** 2
