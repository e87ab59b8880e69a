"""What one shot should do, in the units of physics."""

from dataclasses import dataclass

import sim


@dataclass(frozen=True)
class Probe:
    """A 729 pulse on sideband `order` (−1 red, 0 carrier, +1 blue) of a Zeeman line.

    `detuning` counts from where the pulse's own Stark shift puts that sideband. `rabi` defaults to
    lab.toml's probe_rabi, and `time` to the ground state's π time on the blue side.
    """

    order: int = 0
    detuning: float = 0.0
    rabi: float | None = None
    time: float | None = None
    line: str = "line_cooling"

    def settings(self, apparatus: sim.Apparatus) -> tuple[float, float, float]:
        """Rabi frequency, shift from the bare sideband, and time."""
        rabi = apparatus.probe_rabi if self.rabi is None else self.rabi
        shift = self.detuning + float(sim.stark_shift(apparatus, rabi, self.order))
        if self.time is not None:
            return rabi, shift, self.time
        return (
            rabi,
            shift,
            0.5 / (rabi * float(sim.coupling(apparatus.eta_729, abs(self.order), 1)[0])),
        )


@dataclass(frozen=True)
class Shot:
    """Doppler cooling, pumping, `schedule`, `wait` in the dark, `probe`, detection.

    `detuning_854` holds outside continuous stages. `quench` is the (power, time) of an 854 pulse
    between probe and detection. A `dark` shot is detected with the 866 off, for the background.
    """

    schedule: tuple[sim.Stage, ...] = ()
    probe: Probe | None = None
    wait: float = 0.0
    pump: bool = True
    detuning_854: float | None = None
    quench: tuple[float, float] | None = None
    dark: bool = False

    @property
    def detunings(self) -> tuple[float, ...]:
        """The 854's detuning in each stage, or in the whole shot if it has no stage."""
        outside = self.detuning_854 or 0.0
        return tuple(getattr(s, "detuning_854", outside) for s in self.schedule) or (outside,)


def sidebands(schedule: sim.Schedule, detuning: float = 0.0, wait: float = 0.0) -> dict[str, Shot]:
    """The red and the blue shot of sideband-ratio thermometry."""
    return {
        colour: Shot(tuple(schedule), Probe(order, detuning), wait)
        for colour, order in (("red", -1), ("blue", 1))
    }
