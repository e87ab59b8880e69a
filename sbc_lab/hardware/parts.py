"""The parts on the table, each as the steps that work it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from sbc_lab.hardware.steps import Hold, Step, Switch, Tune
from sbc_lab.lab.config import Pdh

Steps = Iterator[Step]

# Without DMA the CPU needs up to 11 µs to tune a DDS; this leaves room for a slower one.
_SHORTEST_EOM_STEP = 30e-6
_SAME_FREQUENCY = 1.0  # Hz: a few times the resolution of a tuning word.


@dataclass(frozen=True)
class Gate:
    """Switches in series, which take `lead` cycles to open and `lag` cycles to shut."""

    wires: tuple[str, ...]
    lead: int = 0
    lag: int = 0

    def open(self) -> Steps:
        yield from self._move(True, self.lead)

    def shut(self) -> Steps:
        yield from self._move(False, self.lag)

    def _move(self, on: bool, delay: int) -> Steps:
        yield from (Switch(wire, on) for wire in self.wires)
        if self.wires and delay:
            yield Hold(delay)


class Beam:
    """A beam behind a `gate`. It remembers its DDS's tone, and writes only a different one."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.tone: Tune | None = None

    def on(self, tone: Tune | None = None) -> Steps:
        if tone and tone != self.tone:
            self.tone = tone
            yield tone
        yield from self.gate.open()

    def off(self) -> Steps:
        yield from self.gate.shut()

    def pulse(self, tone: Tune, cycles: int) -> Steps:
        """Light for exactly `cycles`."""
        if cycles > 0:
            yield from self.on(tone)
            yield Hold(cycles - 1)
            yield from self.off()


class Eom:
    """The EOM whose frequency sets where the 854 is locked. It stands at `frequency`."""

    def __init__(self, config: Pdh, frequency: float, cycle: float) -> None:
        self.config, self.frequency = config, frequency
        self.step = math.ceil(max(config.max_step / config.max_slew, _SHORTEST_EOM_STEP) / cycle)
        self.settle = round(config.settle_time / cycle)

    def move(self, frequency: float) -> Steps:
        """Go to `frequency` in steps that the lock can follow, and let it settle."""
        distance = frequency - self.frequency
        if abs(distance) > _SAME_FREQUENCY:
            self.frequency = frequency
            count = math.ceil(abs(distance) / (self.config.max_step - _SAME_FREQUENCY))
            for left in reversed(range(count)):
                yield Hold(self.step)
                yield Tune("dds_eom", frequency - distance * left / count, self.config.amplitude)
            yield Hold(self.settle)
