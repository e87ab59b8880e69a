"""A lab's calibrations/ folder: its configuration and records, and the apparatus they describe."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import sim
from sbc_lab.lab.config import AXIAL_KEYS, of_mode, read_config
from sbc_lab.lab.quantities import QUANTITIES
from sbc_lab.lab.records import Record, RecordStore

# Magnetic quantum numbers of S1/2 and D5/2.
LINES = {"line_cooling": (-0.5, -2.5), "line_pumping": (0.5, -1.5)}
# A value that is calibrated for each mode → its field in `sim.Mode`.
_OF_EACH_MODE = {
    "mode_frequency": "frequency",
    "doppler_nbar": "initial_nbar",
    "heating_rate": "heating_rate",
}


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
        self.guesses = {
            name: float(attrgetter(quantity.key)(self.config))
            for name, quantity in QUANTITIES.items()
        }
        for name, (m_s, m_d) in LINES.items():
            self.guesses[name] = float(sim.zeeman_shift(self.config.laser_729.field, m_s, m_d))
        for mode in self.config.trap_modes.values():
            for name, field in _OF_EACH_MODE.items():
                self.guesses[of_mode(name, mode.name)] = getattr(mode, field)
        self.guesses["saturation_729"] = self.config.laser_729.saturation
        self.guesses["detection_time"] = self.config.detection.time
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
            if name in QUANTITIES and self.override(name).items() <= record.quality.items()
        }
        source = self.config.calibration.source_854
        for name in ("resonance_854", "alpha_854"):
            if f"{name}_{source}" in self.used:
                self.used[name] = self.used[f"{name}_{source}"]
        self.values = self.guesses | {name: record.value for name, record in self.used.items()}

    def override(self, name: str) -> dict[str, float]:
        """What a record of `name` notes in its quality when ``--set`` gives the first guess."""
        given = name in QUANTITIES and QUANTITIES[name].key in self.overrides
        return {"guess": self.guesses[name]} if given else {}

    @property
    def apparatus(self) -> sim.Apparatus:
        """The apparatus as it is known now."""
        config = self.config
        modes = []
        for mode in config.trap_modes.values():
            known: dict[str, Any] = {
                field: self.values[of_mode(name, mode.name)]
                for name, field in _OF_EACH_MODE.items()
            }
            modes.append(replace(mode, **known))
        axial, *others = modes
        return sim.Apparatus(
            mode_frequency=axial.frequency,
            initial_nbar=axial.initial_nbar,
            heating_rate=axial.heating_rate,
            rabi_729=config.laser_729.rabi,
            probe_rabi=config.laser_729.probe_rabi,
            linewidth_729=config.laser_729.linewidth,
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
            return record.error / record.value if QUANTITIES[name].relative else record.error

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
