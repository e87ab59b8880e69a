"""From electrical signals to the light at the ion: AOMs, shutter, amplifier and PDH offset."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import sim
from sbc_lab.virtual.ion import doppler
from sbc_lab.virtual.ion.doppler import Doppler
from sbc_lab.virtual.ion.lines import return_rate
from sbc_lab.virtual.ion.truth import BEAMS, Truth


class Tone(NamedTuple):
    """The RF of one DDS channel."""

    frequency: float
    level: float  # Amplitude, times what the attenuator lets through.
    switch: bool
    phase: float = 0.0  # The phase offset, in turns. A change of frequency keeps the phase running.
    unmodelled: str = ""  # A mode that is on and makes this no single tone, such as RAM playback.


NO_TONE = Tone(0.0, 0.0, False)
AUTOCLEAR = "phase autoclear"  # Of the unmodelled modes, this one spoils only the phase.
_WEAKEST_EOM_LEVEL = 0.05
_BOILING = 3e-4  # Seconds of negative friction, at the example's strength, that make an ion hot.


class Drive(NamedTuple):
    """The electrical signals that reach the optical table. The AOMs are in the order of `BEAMS`."""

    aom_729: Tone
    aom_854: Tone
    aom_397: Tone
    aom_866: Tone
    aom_sigma: Tone
    eom: Tone
    shutter: bool
    amplifier: bool

    @property
    def beam_397(self) -> bool:
        """Whether the 397's AOM has RF."""
        return self.aom_397.switch and self.aom_397.level > 0

    @property
    def beam_866(self) -> bool:
        """Whether the 866's AOM has RF."""
        return self.aom_866.switch and self.aom_866.level > 0


Segments = tuple[tuple[int, Drive], ...]


class Light(NamedTuple):
    """All that the ion gets to know."""

    rabi_729: float
    frequency_729: float  # From the zero-field line. The DDS runs on while the beam is off.
    phase_729: float | None  # The offset, in turns, if it is known.
    rabi_854: float
    detuning_854: float
    quenching: bool  # Whether the 854's AOM has RF, even if no light comes of it.
    return_rate: float  # At which D5/2 empties.
    shift: float  # How far the 854 moves the 729 lines.
    beam_397: bool
    beam_866: bool
    doppler: Doppler
    sigma: float  # The σ beam's power, relative to the example's.
    unmodelled: str  # Why this light is not known.


def holds_lock(eom: Tone) -> bool:
    """Whether the EOM makes the sideband that the 854 is locked to."""
    return eom.switch and eom.level >= _WEAKEST_EOM_LEVEL


class Passage:
    """A stretch of signals, as (nanoseconds, drive). Compared by identity, which is quick."""

    def __init__(self, segments: Segments) -> None:
        self.segments = segments
        self.duration = 0
        self.eom: list[tuple[int, Tone]] = []
        for duration, drive in segments:
            if not self.eom or drive.eom != self.eom[-1][1]:
                self.eom.append((self.duration, drive.eom))
            self.duration += duration
        steady = len(self.eom) == 1 and holds_lock(self.eom[0][1])
        self.steady_eom = self.eom[0][1] if steady else None  # Its one tone, if it keeps the lock.


passage = lru_cache(maxsize=512)(Passage)


class Exposure:
    """A stretch of light, as (seconds, light). Compared by identity."""

    def __init__(self, segments: tuple[tuple[float, Light], ...]) -> None:
        self.segments = segments
        self.boils = any(-light.doppler.friction * time > _BOILING for time, light in segments)

    @cached_property
    def parts(self) -> list["Part"]:
        """Cut where the 397 comes on or goes off."""
        parts, start = [], 0.0
        for lit, run in groupby(self.segments, lambda segment: segment[1].beam_397):
            segments = tuple(run)
            parts.append(Part(start, lit, _exposure(segments)))
            start += sum(time for time, _ in segments)
        return parts


_exposure = lru_cache(maxsize=2048)(Exposure)


class Part(NamedTuple):
    """A part of an `Exposure`, all through which the 397 is on or off."""

    start: float
    lit: bool
    exposure: Exposure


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


# A change of one of a drive's signals: when it reaches the light, which one it is, and its value.
_Change = tuple[int, int, Any]


class Mechanics:
    """What the table remembers of earlier signals. Compared by identity.

    With slow AOMs, the light is still made by the drive `felt`, and changes are `under_way`.
    """

    def __init__(
        self, shutter: Lag, amplifier: Lag, felt: Drive | None, under_way: tuple[_Change, ...]
    ) -> None:
        self.shutter, self.amplifier = shutter, amplifier
        self.felt, self.under_way = felt, under_way


_mechanics = lru_cache(maxsize=1024)(Mechanics)


def settled() -> Mechanics:
    """A table on which nothing is moving."""
    return _mechanics(Lag(), Lag(), None, ())


class Optics:
    """The optical table, for one set of true values."""

    def __init__(self, truth: Truth) -> None:
        self.truth = truth
        self.through = lru_cache(maxsize=512)(self._through)
        self._light = lru_cache(maxsize=512)(self._light_of)
        self._delays = [round(getattr(truth, f"delay_{beam}") * 1e9) for beam in BEAMS]
        self._delays += [0] * (len(Drive._fields) - len(BEAMS))

    def _through(
        self, mechanics: Mechanics, signals: Passage, locked: bool
    ) -> tuple[Mechanics, Exposure]:
        """The light that `signals` make, and how they leave the table."""
        truth = self.truth
        shutter, amplifier = mechanics.shutter, mechanics.amplifier
        segments, felt, under_way = self._delayed(mechanics, signals)
        pieces: list[tuple[int, Light]] = []
        for duration, drive in segments:
            if (drive.shutter, 0) == shutter and (drive.amplifier, 0) == amplifier:
                parts = [(duration, shutter.on, amplifier.on)]
            else:
                travel = truth.shutter_open_delay if drive.shutter else truth.shutter_close_delay
                warm_up = truth.amplifier_delay if drive.amplifier else 0.0
                moves, blade = shutter.advance(drive.shutter, round(travel * 1e9), duration)
                warms, gain = amplifier.advance(drive.amplifier, round(warm_up * 1e9), duration)
                parts = [
                    (
                        b - a,
                        (blade if b > moves else shutter).on,
                        (gain if b > warms else amplifier).on,
                    )
                    for a, b in pairwise(sorted({0, moves, warms, duration}))
                ]
                shutter, amplifier = blade, gain
            for time, is_open, amplified in parts:
                light = self._light(drive, is_open, amplified, locked)
                same = pieces.pop()[0] if pieces and pieces[-1][1] == light else 0
                pieces.append((same + time, light))
        exposure = _exposure(tuple([(time * 1e-9, light) for time, light in pieces]))
        return _mechanics(shutter, amplifier, felt, under_way), exposure

    def _delayed(
        self, mechanics: Mechanics, signals: Passage
    ) -> tuple[Sequence[tuple[int, Drive]], Drive | None, tuple[_Change, ...]]:
        """`signals` with each AOM's RF as its beam meets it, and what `Mechanics` keeps of them."""
        if not (any(self._delays) and signals.segments):
            return signals.segments, mechanics.felt, mechanics.under_way
        felt, changes = list(mechanics.felt or signals.segments[0][1]), list(mechanics.under_way)
        told, start = list(felt), 0
        for _, index, value in changes:
            told[index] = value
        for duration, drive in signals.segments:
            for index, value in enumerate(drive):
                if value != told[index]:
                    told[index] = value
                    changes.append((start + self._delays[index], index, value))
            start += duration
        changes.sort()
        delayed, start, end = [], 0, signals.duration
        for time, index, value in changes:
            if time >= end:
                break
            if time > start:
                delayed.append((time - start, Drive._make(felt)))
            felt[index], start = value, time
        delayed.append((end - start, last := Drive._make(felt)))
        return delayed, last, tuple((t - end, i, value) for t, i, value in changes if t >= end)

    def power_854(self, tone: Tone) -> float:
        """The 854 power at the ion with the shutter open."""
        truth = self.truth
        diffracted = math.sin(math.pi / 2 * tone.level / truth.saturation_854) ** 2
        return truth.peak_power_854 * diffracted * (1 if tone.switch else truth.switch_leak_854)

    def _rabi_729(self, level: float, frequency: float) -> float:
        """The AOM is aligned for the cooling line. What the servo bumps have, the peak lacks."""
        truth = self.truth
        field = abs(math.sin(math.pi / 2 * level / truth.saturation_729))
        if truth.aom_width_729:
            offset = (frequency - truth.line_cooling) / truth.passes_729
            field *= 0.5 ** (2 * (offset / truth.aom_width_729) ** 2)
        return truth.peak_rabi_729 * field**truth.passes_729 * math.sqrt(1 - 2 * truth.bump_share)

    def _lamp(self, beam: str, tone: Tone) -> float:
        if not tone.switch:
            return 0.0
        return 1.0 if f"dds_{beam}" in self.truth.absent else doppler.lamp_power(tone.level)

    def _light_of(self, drive: Drive, is_open: bool, amplified: bool, locked: bool) -> Light:
        truth, absent = self.truth, self.truth.absent
        rabi_729 = rabi_854 = detuning_854 = 0.0
        tone, orders = drive.aom_729, truth.sign_729 * truth.passes_729
        frequency_729 = orders * (tone.frequency - truth.centre_729)
        phase_729 = None if tone.unmodelled else orders * tone.phase
        shining = {"397": drive.aom_397, "866": drive.aom_866, "σ beam": drive.aom_sigma}
        if "amplifier_gate" in absent or (amplified and truth.seeded):
            shining["729"] = drive.aom_729
            if tone.switch:
                rabi_729 = self._rabi_729(tone.level, frequency_729)
        # Out of lock, the 854 is gigahertz away and does nothing.
        if (is_open or "shutter_854" in absent) and locked:
            shining["854"] = drive.aom_854
            rabi_854 = truth.alpha_854 * math.sqrt(self.power_854(drive.aom_854))
            detuning_854 = drive.aom_854.frequency - truth.frequency_854
            if "dds_eom" in absent:
                detuning_854 += truth.fixed_detuning_854
            else:
                detuning_854 += drive.eom.frequency - truth.resonance_854
                if drive.aom_854.switch:
                    shining["854's EOM"] = drive.eom
        power_866, effects = self._lamp("866", drive.aom_866), Doppler()
        if drive.beam_397 and power_866:
            effects = doppler.FIXED
            if "dds_397" not in absent:
                detuning = drive.aom_397.frequency - truth.resonance_397
                effects = doppler.tuned(detuning, drive.aom_397.level)
            effects = doppler.repumped(effects, power_866)
        unmodelled = " and ".join(
            f"the DDS of the {name} has {tone.unmodelled} on, which the virtual lab does not model"
            for name, tone in shining.items()
            if tone.switch and tone.unmodelled not in ("", AUTOCLEAR)
        )
        return Light(
            rabi_729=rabi_729,
            frequency_729=frequency_729,
            phase_729=phase_729,
            rabi_854=rabi_854,
            detuning_854=detuning_854,
            quenching=drive.aom_854.switch and drive.aom_854.level > 0,
            return_rate=return_rate(rabi_854, detuning_854),
            shift=float(sim.light_shift(rabi_854, detuning_854)),
            beam_397=drive.beam_397,
            beam_866=power_866 > 0,
            doppler=effects,
            sigma=self._lamp("sigma", drive.aom_sigma),
            unmodelled=unmodelled,
        )
