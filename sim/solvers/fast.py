"""The fast engine: each model's stages as maps of Fock populations."""

from functools import lru_cache
from typing import Protocol

import numpy as np

from sim._types import Floats
from sim.ion.apparatus import Apparatus
from sim.ion.atom import light_shift
from sim.ion.fock import coupling
from sim.schedule import Continuous, Pulsed, Stage
from sim.solvers import pulse
from sim.solvers.drive import Drive
from sim.solvers.ladder import Ladder


class LinearMap(Protocol):
    """A stage that can carry populations forwards, and a cost on them backwards."""

    def forward(self, populations: Floats) -> Floats: ...

    def backward(self, cost: Floats) -> Floats: ...


def laser_detuning(apparatus: Apparatus, stage: Stage) -> float:
    """The 729's detuning from the unshifted carrier, in Hz."""
    shift = 0.0 if isinstance(stage, Pulsed) else light_shift(stage.rabi_854, stage.detuning_854)
    return float(stage.detuning_729 + shift - stage.order * apparatus.mode_frequency)


def continuous_map(apparatus: Apparatus, stage: Continuous, model: str, size: int) -> LinearMap:
    """A continuous stage of `model`, on `size` Fock states."""
    if model != "realistic":
        return Ladder(apparatus, stage, size, published=model == "published")
    rabi, detuning = apparatus.rabi_729, laser_detuning(apparatus, stage)
    return Drive(
        apparatus, rabi, detuning, stage.rabi_854, stage.detuning_854, stage.duration, size
    )


def flopping(apparatus: Apparatus, order: int, detuning: float, size: int) -> tuple[Floats, Floats]:
    """A and W such that an ideal pulse moves A·sin²(W·τ) of each state down by `order`."""
    rabi = apparatus.rabi_729 * coupling(apparatus.eta_729, -order, size)
    total = np.hypot(rabi, detuning)
    return (rabi / (total + 1e-300)) ** 2, np.pi * total


def advance(apparatus: Apparatus, model: str, stage: Stage, populations: Floats) -> Floats:
    """The populations after `stage`."""
    size = len(populations)
    if isinstance(stage, Continuous):
        populations = continuous_map(apparatus, stage, model, size).forward(populations)
    elif model == "realistic":
        populations = _realistic_pulses(apparatus, stage, populations.tobytes())
    else:
        populations = ideal_pulses(apparatus, stage, populations)
    return populations / populations.sum()


@lru_cache(maxsize=64)  # A sensitivity table plays the same pulses before each error of the 854.
def _realistic_pulses(apparatus: Apparatus, stage: Pulsed, populations: bytes) -> Floats:
    rabi, detuning = apparatus.rabi_729, laser_detuning(apparatus, stage)
    after = pulse.train(apparatus, rabi, detuning, stage.times, np.frombuffer(populations)[None])
    return np.maximum(after[0, :-1], 0)


def ideal_pulses(apparatus: Apparatus, stage: Pulsed, rows: Floats) -> Floats:
    """Populations, or rows of them, after `stage` in the `ideal` model."""
    amplitude, frequency = flopping(apparatus, stage.order, stage.detuning_729, rows.shape[-1])
    last, share = 0.0, amplitude
    for time in stage.times:
        if time != last:
            last, share = time, amplitude * np.sin(frequency * time) ** 2
        moved = rows * share
        rows = rows - moved
        rows[..., : -stage.order] += moved[..., stage.order :]
    return rows
