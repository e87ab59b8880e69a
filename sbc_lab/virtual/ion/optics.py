"""From electrical signals to the light at the ion: AOMs, shutter, amplifier and PDH offset."""

import math
from functools import lru_cache
from typing import NamedTuple

from sbc_lab.virtual.ion.truth import Truth


class Tone(NamedTuple):
    """The RF of one DDS channel."""

    frequency: float
    level: float  # Amplitude, times what the attenuator lets through.
    switch: bool
    phase: float = 0.0  # The phase offset, in turns. A change of frequency keeps the phase running.
    unmodelled: str = ""  # A mode that is on and makes this no single tone, such as RAM playback.


class Drive(NamedTuple):
    """The electrical signals that reach the optical table."""

    aom_729: Tone
    aom_854: Tone
    eom: Tone
    shutter: bool
    amplifier: bool
    beam_397: bool
    beam_866: bool


class Light(NamedTuple):
    """All that the ion gets to know."""

    rabi_729: float
    frequency_729: float  # From the zero-field line.
    rabi_854: float
    detuning_854: float
    beam_397: bool
    beam_866: bool


class Passage:
    """A stretch of signals, as (nanoseconds, drive). Compared by identity, which is quick."""

    def __init__(self, segments: tuple[tuple[int, Drive], ...]) -> None:
        self.segments = segments
        self.duration = 0
        self.eom: list[tuple[int, Tone]] = []
        for duration, drive in segments:
            if not self.eom or drive.eom != self.eom[-1][1]:
                self.eom.append((self.duration, drive.eom))
            self.duration += duration


passage = lru_cache(maxsize=512)(Passage)


class Exposure:
    """A stretch of light, as (seconds, light). Compared by identity."""

    def __init__(self, segments: tuple[tuple[float, Light], ...]) -> None:
        self.segments = segments


class Lag(NamedTuple):
    """Something that follows its TTL late: where it is, and how long it has been told otherwise."""

    on: bool = False
    waited: int = 0

    def advance(self, command: bool, delay: int, duration: int) -> tuple[int, "Lag"]:
        """For how much of `duration` it stays as it is, and how it is afterwards."""
        if command == self.on:
            return duration, Lag(self.on)
        if self.waited + duration < delay:
            return duration, Lag(self.on, self.waited + duration)
        return delay - self.waited, Lag(command)


class Mechanics(NamedTuple):
    shutter: Lag = Lag()
    amplifier: Lag = Lag()


class Optics:
    """The optical table, for one set of true values."""

    def __init__(self, truth: Truth) -> None:
        self.truth = truth
        self.through = lru_cache(maxsize=512)(self._through)
        self._exposure = lru_cache(maxsize=512)(Exposure)
        self._light = lru_cache(maxsize=512)(self._light_of)

    def _through(
        self, mechanics: Mechanics, signals: Passage, locked: bool
    ) -> tuple[Mechanics, Exposure]:
        """The light that `signals` make, and where they leave the shutter and the amplifier."""
        truth = self.truth
        shutter, amplifier = mechanics
        pieces: list[tuple[int, Light]] = []
        for duration, drive in signals.segments:
            travel = truth.shutter_open_delay if drive.shutter else truth.shutter_close_delay
            warm_up = truth.amplifier_delay if drive.amplifier else 0.0
            blade_at, blade = shutter.advance(drive.shutter, round(travel * 1e9), duration)
            gain_at, gain = amplifier.advance(drive.amplifier, round(warm_up * 1e9), duration)
            start = 0
            for end in sorted({blade_at, gain_at, duration} - {0}):
                is_open = (shutter if end <= blade_at else blade).on
                amplified = (amplifier if end <= gain_at else gain).on
                light = self._light(drive, is_open, amplified, locked)
                same = pieces.pop()[0] if pieces and pieces[-1][1] == light else 0
                pieces.append((same + end - start, light))
                start = end
            shutter, amplifier = blade, gain
        exposure = self._exposure(tuple((time * 1e-9, light) for time, light in pieces))
        return Mechanics(shutter, amplifier), exposure

    def power_854(self, tone: Tone) -> float:
        """The 854 power at the ion with the shutter open."""
        truth = self.truth
        diffracted = math.sin(math.pi / 2 * tone.level / truth.saturation_854) ** 2
        return truth.peak_power_854 * diffracted * (1 if tone.switch else truth.switch_leak_854)

    def _light_of(self, drive: Drive, is_open: bool, amplified: bool, locked: bool) -> Light:
        truth = self.truth
        rabi_729 = frequency_729 = rabi_854 = detuning_854 = 0.0
        if amplified and truth.seeded and drive.aom_729.switch:
            field = abs(math.sin(math.pi / 2 * drive.aom_729.level / truth.saturation_729))
            rabi_729 = truth.peak_rabi_729 * field**truth.passes_729
            offset = drive.aom_729.frequency - truth.centre_729
            frequency_729 = truth.sign_729 * truth.passes_729 * offset
        # Out of lock, the 854 is gigahertz away and does nothing.
        if is_open and locked:
            rabi_854 = truth.alpha_854 * math.sqrt(self.power_854(drive.aom_854))
            detuning_854 = drive.eom.frequency - truth.resonance_854
            detuning_854 += drive.aom_854.frequency - truth.frequency_854
        return Light(
            rabi_729, frequency_729, rabi_854, detuning_854, drive.beam_397, drive.beam_866
        )
