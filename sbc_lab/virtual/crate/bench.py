"""The optical table as a whole: what is wired to the crate, the 854's lock, the ion and the PMT."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from sbc_lab.errors import InputError
from sbc_lab.lab.config import Wiring
from sbc_lab.lab.devices import resolve
from sbc_lab.virtual.crate.electronics import Electronics
from sbc_lab.virtual.ion.ion import Array, Ion
from sbc_lab.virtual.ion.optics import Drive, Exposure, Mechanics, Optics, Passage, Tone
from sbc_lab.virtual.ion.truth import DRIFT_STEP, Truth

MAINS_PERIOD = 20_000_000
_NO_TONE = Tone(0.0, 0.0, False)
_WEAKEST_EOM_LEVEL = 0.05
_TONES = ("dds_729", "dds_854", "dds_eom")
_OUTPUTS = ("shutter_854", "amplifier_gate", "ttl_397", "ttl_866")
_INPUTS = ("pmt", "lock_status", "seed_present", "line_trigger")


@lru_cache(maxsize=2)
def _physics(truth: Truth) -> tuple[Optics, Ion]:
    return Optics(truth), Ion(truth)


class Bench:
    """Follows the crate's signals through time, in nanoseconds since the lab was created.

    Of lab.toml it knows only the wiring: which cable goes where. A name that leads nowhere is a
    cable that is not plugged in.
    """

    def __init__(
        self, truth: Truth, wiring: Wiring, electronics: Electronics, rng: np.random.Generator
    ) -> None:
        self.truth, self.electronics, self.rng = truth, electronics, rng
        self.cables: dict[str, Any] = {}
        for key in _TONES + _OUTPUTS + _INPUTS:
            with suppress(InputError, KeyError):
                name = resolve(electronics.device_db, getattr(wiring, key))[0]
                self.cables[key] = (
                    electronics.dds[name] if key in _TONES else electronics.channel(name)
                )
        self._drive_in = lru_cache(maxsize=1024)(self._read_cables)
        self.time = 0
        self.unlocked_until = 0
        self.probed: Array | None = None  # True Fock populations before the last detected probe.
        self._step = 0
        self.optics, self.ion = _physics(truth)
        self._mechanics = Mechanics()
        self._state = self.ion.thermal(truth.doppler_nbar, 0.0)
        self._eom, self._eom_moved = _NO_TONE, 0

    def switch_on(self) -> None:
        """Bring a new lab to where a morning's work would leave it: locked, and Doppler cooling."""
        electronics = self.electronics
        if not self.truth.initialised:
            electronics.state |= {dds.key("cold"): 1 for dds in electronics.dds.values()}
            return
        for key in _OUTPUTS:
            if key in self.cables:
                on = key in ("ttl_397", "ttl_866")
                electronics.drive_pin(self.cables[key], on != (key in self.truth.active_low))
        if "dds_eom" in self.cables:
            electronics.start_tone(self.cables["dds_eom"], self.truth.eom_start)

    def resume(self, time: int, unlocked_until: int) -> None:
        """Carry on from a saved state."""
        self.time, self.unlocked_until = time, unlocked_until
        drive = self.drive()
        self._eom, self._eom_moved = drive.eom, 0

    def drive(self) -> Drive:
        """The signals on the cables now."""
        return self._drive_in(self.electronics.snapshot())

    def _read_cables(self, snapshot: tuple[int, ...]) -> Drive:
        electronics, cables, low = self.electronics, self.cables, self.truth.active_low
        tones = [electronics.tone(cables[k]) if k in cables else _NO_TONE for k in _TONES]
        levels = [k in cables and electronics.level(cables[k]) != (k in low) for k in _OUTPUTS]
        return Drive(tones[0], tones[1], tones[2], *levels)

    def expose(self, signals: Passage, counting: bool) -> int:
        """Let `signals` act; returns the PMT's counts meanwhile if it is `counting`."""
        if self.truth.drift and (step := int(self.time * 1e-9 // DRIFT_STEP)) != self._step:
            self._step = step
            self.optics, self.ion = _physics(self.truth.at(step * DRIFT_STEP))
        self._follow_eom(signals)
        self._mechanics, exposure = self.optics.through(self._mechanics, signals, self.locked())
        counts = 0
        if counting:
            counts = self._count(exposure)
        else:
            self._state = self.ion.after(self._state, exposure)
        self.time += signals.duration
        return counts

    def _follow_eom(self, signals: Passage) -> None:
        truth = self.truth
        for offset, tone in signals.eom:
            time, step = self.time + offset, abs(tone.frequency - self._eom.frequency)
            if not tone.switch or tone.level < _WEAKEST_EOM_LEVEL:
                self.unlocked_until = self.time + signals.duration + round(truth.relock_time * 1e9)
            elif step > min(
                truth.lock_max_step, truth.lock_max_slew * (time - self._eom_moved) / 1e9
            ):
                self.unlocked_until = time + round(truth.relock_time * 1e9)
            if step:
                self._eom_moved = time
            self._eom = tone

    def _within(self, starts: tuple[float, ...], length: float) -> bool:
        return bool(starts) and any(0 <= self.time * 1e-9 - start < length for start in starts)

    def locked(self) -> bool:
        """Whether the 854 is in lock."""
        dropped = self._within(self.truth.lose_lock_at, self.truth.relock_time)
        return self.time >= self.unlocked_until and not dropped

    def _count(self, exposure: Exposure) -> int:
        truth, mean = self.truth, 0.0
        for time, light in exposure.segments:
            mean += truth.dark_rate * time
            lit = light.beam_397 and light.beam_866
            if lit and not self._within(truth.lose_ion_at, truth.reload_time):
                if self._state.probed is not None:
                    self.probed = self._state.probed
                dark = self.rng.random() < self._state.shelved
                shelved_for = self.rng.exponential(1 / self.ion.return_rate(light)) if dark else 0
                mean += truth.bright_rate * max(time - shelved_for, 0.0)
                self._state = self._state.collapsed[dark]
            self._state = self.ion.step(self._state, light, time)
        return int(self.rng.poisson(mean))

    def level(self, channel: int) -> bool:
        """The level on an input pin."""
        levels = {
            "lock_status": self.locked(),
            "seed_present": self.truth.seeded,
            "line_trigger": self.time % MAINS_PERIOD < MAINS_PERIOD // 2,
        }
        for key, level in levels.items():
            if self.cables.get(key) == channel:
                return level != (key in self.truth.active_low)
        return False

    def next_edge(self, channel: int) -> float:
        """When the mains next rises on `channel`; never, on any other."""
        if self.cables.get("line_trigger") != channel:
            return math.inf
        return (self.time // MAINS_PERIOD + 1) * MAINS_PERIOD

    def power_at_meter(self) -> float:
        """The 854 power that the pick-off sends to the meter."""
        passing = self._mechanics.shutter.on
        return self.optics.power_854(self.drive().aom_854) * self.truth.pickoff * passing
