"""The lab's devices, and the kernel that plays steps on them. It knows no physics."""

from typing import Any

from artiq.experiment import at_mu, kernel, now_mu
from numpy import int32, int64

from sbc_lab.errors import InputError
from sbc_lab.hardware import inputs, limits, timing, wiring
from sbc_lab.hardware.beams import Beams
from sbc_lab.hardware.faults import LockLost, NoSeed
from sbc_lab.hardware.parts import Steps
from sbc_lab.hardware.shot import Shot
from sbc_lab.hardware.steps import Count, Sequence, Switch, Tune
from sbc_lab.hardware.urukul import Channel, EomChannel
from sbc_lab.lab import Lab

# A step is four machine words: its time, its kind, its device and its value.
OUTPUT, IN_OUT, TUNE, COUNT, END = range(5)
Words = list[int64]


class _NoPin:
    """Fills a list of TTLs, because ARTIQ cannot give an empty list a type."""

    @kernel
    def set_o(self, level: bool) -> None:
        pass

    @kernel
    def output(self) -> None:
        pass


class Rig:
    """Holds nothing that is calibrated, so one compiled kernel serves whatever is measured."""

    kernel_invariants = {
        *("core", "cycle_mu", "outputs", "in_outs", "channels", "eom", "rest_words"),
        *("detector", "lock", "seed", "trigger"),
    }

    def __init__(self, environment: Any, lab: Lab) -> None:
        if found := wiring.problems(environment.get_device_db(), lab.config):
            raise InputError(f"{lab.folder / 'lab.toml'}: {' '.join(found)}")
        self.lab, self.core = lab, environment.get_device("core")
        self.cycle, self.cycle_mu = self.core.coarse_ref_period, int64(self.core.ref_multiplier)
        wires = lab.config.wiring
        devices = {key: environment.get_device(name) for key, name in wiring.wired(wires).items()}

        tuned = [key for key in devices if key.startswith("dds_")]
        self.channels = [Channel(devices[key], lab.config, key) for key in tuned]
        self.eom = EomChannel(self.channels[tuned.index("dds_eom")], lab.config)
        self._tuned = {key: index for index, key in enumerate(tuned)}
        pins = {key: devices[key].sw for key in tuned if hasattr(devices[key], "sw")}
        pins |= {key: devices[key] for key in wiring.OUTPUTS if key in devices}
        # ARTIQ wants one type in a list, and an output may be a TTLOut or a TTLInOut.
        kinds: dict[int, list[Any]] = {OUTPUT: [], IN_OUT: []}
        self._pins = {}
        for key, pin in pins.items():
            kind = IN_OUT if hasattr(pin, "sample_input") else OUTPUT
            self._pins[key] = (kind, len(kinds[kind]))
            kinds[kind].append(pin)
        self.outputs, self.in_outs = (found or [_NoPin()] for found in kinds.values())

        self.detector, self.trigger = inputs.detector(devices), inputs.trigger(devices)
        self.lock, self.seed = (inputs.status(devices, wires, key) for key in wiring.STATUS_INPUTS)
        self.rest_words = self.encode(self.beams().safe_state())

    def beams(self, eom: float = 0.0) -> Beams:
        """The lab's beams on this crate's clock, with the EOM at the frequency `eom`."""
        return Beams(self.lab, eom, cycle=self.cycle)

    def encode_shot(self, shot: Shot, eom: float, part: timing.Part = timing.steps) -> Words:
        """The machine words of `shot`, or of a `part` of it, for an EOM that stands at `eom`."""
        limits.check_tone(self.lab, Tune("dds_eom", eom, self.lab.config.pdh.amplitude))
        return self.encode(timing.sequence(self.lab, shot, eom, self.cycle, part))

    def encode(self, steps: Sequence | Steps) -> Words:
        """The machine words of `steps`. Nothing else makes any, and every limit is checked here."""
        sequence = steps if isinstance(steps, Sequence) else Sequence(steps, self.cycle)
        limits.check(self.lab, sequence)
        mu, active_low = int(self.cycle_mu), self.lab.config.wiring.active_low
        words: list[int] = []
        for start, step in zip(sequence.starts, sequence.steps, strict=True):
            if isinstance(step, Switch) and step.wire in self._pins:
                words += start * mu, *self._pins[step.wire], step.on != (step.wire in active_low)
            elif isinstance(step, Tune):
                index = self._tuned[step.wire]
                words += start * mu, TUNE, index, self.channels[index].word(step)
            elif isinstance(step, Count):
                words += start * mu, COUNT, 0, step.cycles * mu
        return [int64(word) for word in (*words, sequence.end * mu, END, 0, 0)]

    @kernel
    def play(self, words: list[int64]) -> None:
        """Moves the cursor to the end of the steps. Can be recorded to DMA."""
        start = now_mu() + (-now_mu()) % self.cycle_mu  # An AD9910 is written on a clock cycle.
        for i in range(0, len(words), 4):
            at_mu(start + words[i])
            kind, device, value = words[i + 1], int32(words[i + 2]), words[i + 3]
            if kind == OUTPUT:
                self.outputs[device].set_o(value != 0)
            elif kind == IN_OUT:
                self.in_outs[device].set_o(value != 0)
            elif kind == TUNE:
                self.channels[device].tune(value)
            elif kind == COUNT:
                self.detector.pmt.gate_rising_mu(value)

    @kernel
    def start(self) -> float:
        """Take the hardware over as it is, and return the EOM's frequency. Breaks real time."""
        self.core.break_realtime()
        self.rest()
        for channel in self.channels:
            channel.set_attenuation()
        return self.eom.find()

    @kernel
    def await_shot(self) -> None:
        """Check the lock and the seed, and move the cursor to where a shot may start."""
        self.core.break_realtime()
        if not self.lock.ok():
            raise LockLost(
                "The 854 has lost its lock (wiring.lock_status). Relock it and resubmit."
            )
        if not self.seed.ok():
            raise NoSeed(
                "The tapered amplifier has no seed (wiring.seed_present), so it stays off."
            )
        self.trigger.wait()
        at_mu(now_mu() + self.cycle_mu - now_mu() % self.cycle_mu)

    @kernel
    def rest(self) -> None:
        """The safe state, at the cursor: amplifier, 729 and 854 off, and Doppler cooling on."""
        self.play(self.rest_words)

    @kernel
    def safe(self) -> None:
        """The safe state, whatever has gone wrong. Returns when the outputs have changed."""
        # What is queued up to the cursor plays out, so that no SPI word is cut short. What is
        # queued beyond it, as after an underflow in a playback, is dropped.
        self.core.wait_until_mu(now_mu())
        self.core.reset()
        self.rest()
        self.core.wait_until_mu(now_mu())
