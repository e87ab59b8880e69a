"""What the beams do in each part of a shot."""

from collections.abc import Iterator
from itertools import pairwise

import sim
from sbc_lab.hardware.parts import Beam, Eom, Gate, Steps
from sbc_lab.hardware.shot import Probe
from sbc_lab.hardware.steps import CYCLE, Count, Hold
from sbc_lab.hardware.tones import tone_729, tone_854
from sbc_lab.lab import Lab

_MOST_QUENCH_STRETCH = 100


class Beams:
    """The lab's beams through one sequence, by its present calibrations.

    The EOM starts at the frequency `eom`. `detunings` are those that the 854 will have.
    """

    def __init__(
        self, lab: Lab, eom: float, detunings: tuple[float, ...] = (0.0,), cycle: float = CYCLE
    ) -> None:
        self.lab, self.config, self.cycle = lab, lab.config, cycle
        config, laser = lab.config, lab.config.laser_854
        self.eom = Eom(config.pdh, eom, cycle)
        self.amplifier = Gate(("amplifier_gate",), self.cycles(config.amplifier.lead_time))
        self.beam_729, self.beam_397 = Beam(Gate(("dds_729",))), Beam(Gate(("ttl_397",)))
        self.beam_866 = Beam(Gate(("ttl_866",)))
        delays = map(self.cycles, (config.shutter.open_delay, config.shutter.close_delay))
        # One of the 854's two gates makes its pulses. The other is open while any may come.
        fast, self.slow_854 = Gate(("dds_854",)), Gate(("shutter_854",), *delays)
        if laser.switch == "shutter":
            fast, self.slow_854 = self.slow_854, fast
        self.beam_854, self.strong_854 = Beam(fast), tone_854(lab, laser.quench_power)
        # Off resonance a quench is slower.
        rabi = lab.rabi_854(laser.quench_power)
        stretch = sim.quench_rate(rabi, 0.0) / sim.quench_rate(rabi, max(map(abs, detunings)))
        self.quench_time = self.cycles(laser.quench_time * min(stretch, _MOST_QUENCH_STRETCH))

    def cycles(self, seconds: float) -> int:
        """The nearest whole number of RTIO cycles."""
        return round(float(seconds) / self.cycle)

    def detune_854(self, detuning: float) -> Steps:
        """Put the 854 `detuning` above its resonance."""
        yield from self.eom.move(self.lab.values["resonance_854"] + detuning)

    def doppler_cool(self, extra: float = 0.0) -> Steps:
        """For `extra` seconds longer than usual, with the 854 on in case the ion is shelved."""
        yield from self.beam_866.on()
        yield from self.beam_397.on()
        yield from self.slow_854.open()
        yield from self._hold_854(self.cycles(self.config.doppler.time) + self.cycles(extra))

    def go_dark(self) -> Steps:
        """Stop Doppler cooling, and start the 729's amplifier."""
        yield from self.beam_397.off()
        yield from self.amplifier.open()

    def pump(self, time: float) -> Steps:
        """Empty S1/2(+1/2) through D5/2(−3/2). The 854 stays on for one quench longer."""
        tone = tone_729(self.lab, "line_pumping", 0.0, self.config.pumping.rabi)
        yield from self.beam_854.on(self.strong_854)
        yield from self.beam_729.pulse(tone, self.cycles(time))
        yield Hold(self.quench_time)
        yield from self.beam_854.off()

    def sideband_cool(self, schedule: sim.Schedule, detuning_854: float = 0.0) -> Steps:
        """Pump again whenever the 729 time passes a multiple of the interval, and at the end."""
        lab, pumping = self.lab, self.config.pumping
        interval, played, pumped = self.cycles(pumping.interval), 0, True
        for stage in schedule:
            offset, weak_854 = stage.detuning_729 - stage.order * lab.values["mode_frequency"], None
            if isinstance(stage, sim.Continuous):
                offset += float(sim.light_shift(stage.rabi_854, stage.detuning_854))
                weak_854 = tone_854(lab, lab.power_854(stage.rabi_854))
            red = tone_729(lab, "line_cooling", offset, self.config.laser_729.rabi)
            yield from self.detune_854(getattr(stage, "detuning_854", detuning_854))
            for time in self._pieces(stage, played, interval):
                if weak_854:
                    yield from self.beam_854.on(weak_854)
                yield from self.beam_729.pulse(red, time)
                yield from self._hold_854(self.quench_time)
                pumped, played = (played + time) // interval > played // interval, played + time
                if pumped:
                    yield from self.pump(pumping.repump_time)
        if not pumped:
            yield from self.pump(pumping.repump_time)

    def _pieces(self, stage: sim.Stage, played: int, interval: int) -> Iterator[int]:
        if isinstance(stage, sim.Pulsed):
            return map(self.cycles, stage.times)
        end = played + self.cycles(stage.duration)
        cuts = [played, *range((played // interval + 1) * interval, end, interval), end]
        return (b - a for a, b in pairwise(cuts))

    def _hold_854(self, cycles: int) -> Steps:
        yield from self.beam_854.pulse(self.strong_854, cycles + 1)

    def wait(self, time: float) -> Steps:
        """Wait in the dark, with the amplifier off if there is time to start it again."""
        if (dark := self.cycles(time) - self.amplifier.lead) > 0:
            yield from self.amplifier.shut()
            yield Hold(dark)
            yield from self.amplifier.open()
        else:
            yield Hold(self.cycles(time))

    def probe(self, probe: Probe | None) -> Steps:
        """The 729 pulse that the shot is about. The amplifier is off afterwards."""
        if probe:
            rabi, shift, time = probe.settings(self.lab.apparatus)
            offset = probe.order * self.lab.values["mode_frequency"] + shift
            tone = tone_729(self.lab, probe.line, offset, rabi)
            yield from self.beam_729.pulse(tone, self.cycles(time))
        yield from self.amplifier.shut()

    def test_854(self, power: float, time: float) -> Steps:
        """An 854 pulse, to see how fast it empties D5/2."""
        yield from self.beam_854.pulse(tone_854(self.lab, power), self.cycles(time))

    def block_854(self) -> Steps:
        """No 854 reaches the ion afterwards, not even what leaks through its AOM."""
        yield from self.slow_854.shut()

    def detect(self, background: bool = False) -> Steps:
        """Count photons, for the `background` with the 866 off. Leaves Doppler cooling on."""
        if background:
            yield from self.beam_866.off()
        yield from self.beam_397.on()
        yield Count(self.cycles(self.config.detection.time))
        yield from self.beam_866.on()

    def safe_state(self) -> Steps:
        """The amplifier, the 729 and the 854 off, and Doppler cooling on, without waiting."""
        for gate in (self.amplifier, self.beam_729.gate, self.beam_854.gate, self.slow_854):
            yield from Gate(gate.wires).shut()
        yield from self.beam_866.on()
        yield from self.beam_397.on()
