"""Predict what a schedule does to an ion."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from sim._types import Floats, choice, number, whole
from sim.ion.apparatus import Apparatus
from sim.ion.atom import WAVELENGTH_393
from sim.ion.fock import TOLERANCE, cutoff, reach, thermal
from sim.ion.thermometry import sideband_ratio
from sim.schedule import (
    MAX_ORDER,
    MAX_TIME,
    Continuous,
    Pulsed,
    Schedule,
    Stage,
    cooling_time,
    truncate,
)
from sim.solvers import fast, light
from sim.solvers.validity import caveats
from sim.threads import one_thread

MODELS = ("ideal", "published", "realistic")
ENGINES = ("fast", "qutip")

_MIN_SIZE = 12
_MAX_SIZE = 20_000
_MAX_BAND = 1.1e6  # states times the reach of a recoil: about 1 GB in the `realistic` model
_SPILL = 1e-5  # more than this, heated into the top tenth of the states, asks for more states
_QUTIP_TOLERANCE = {"ideal": 1e-6, "published": 1e-6, "realistic": 1e-4}


@dataclass(frozen=True, eq=False)
class Result:
    """The Fock `populations` after a schedule. They sum to one.

    `left_out` is the population beyond the cut-off, and so a bound on the error that it causes.
    `warnings` says where the model is out of its depth. `history` holds one result for each of
    the `times` that `simulate` was given.
    """

    apparatus: Apparatus = field(repr=False)
    populations: Floats = field(repr=False)
    left_out: float
    warnings: tuple[str, ...] = ()
    history: tuple["Result", ...] = field(default=(), repr=False)

    @property
    def ground(self) -> float:
        """P0, the population of the motional ground state."""
        return float(self.populations[0])

    @property
    def nbar(self) -> float:
        """The true mean phonon number."""
        return float(self.populations @ np.arange(len(self.populations)))

    @cached_property
    def nbar_sbr(self) -> float:
        """The n̄ that the sideband-ratio method would read, with the apparatus's noise."""
        return sideband_ratio(self.apparatus, self.populations)


@one_thread
def simulate(
    apparatus: Apparatus,
    stages: Schedule,
    model: str = "realistic",
    engine: str = "fast",
    *,
    initial: ArrayLike | None = None,
    tolerance: float | None = None,
    size: int | None = None,
    times: ArrayLike = (),
    wait: float = 0.0,
) -> Result:
    """Play `stages` on a thermal ion, or on the Fock populations `initial`.

    `model` is ``ideal`` (the driven sideband alone), ``published`` (the same, with the 854's
    carrier matrix element) or ``realistic`` (recoil, every sideband, heating, laser noise).
    `engine` is ``fast``, or ``qutip`` for the master equation by `mesolve`.

    The Fock cut-off leaves out at most `tolerance` (1e-8 by default; 1e-6 for QuTiP, and 1e-4 for
    its `realistic` model), unless `size` sets it. For each of `times`, in seconds of 729 time,
    ``result.history`` holds what stopping there and quenching would leave. In the `realistic`
    model every result includes the heating of a further `wait` seconds in the dark.
    """
    choice("model", model, MODELS)
    choice("engine", engine, ENGINES)
    wait = number("wait", wait, 0, MAX_TIME) * (model == "realistic")
    stages = tuple(stages)
    if not all(isinstance(stage, Pulsed | Continuous) for stage in stages):
        raise ValueError("stages must be a sequence of Pulsed and Continuous")
    if tolerance is None:
        tolerance = TOLERANCE if engine == "fast" else _QUTIP_TOLERANCE[model]
    schedules = [truncate(stages, time) for time in np.ravel(np.asarray(times, dtype=float))]

    may_grow = size is None and model == "realistic" and engine == "fast"
    if size is None:
        heat = apparatus.heating_rate * (cooling_time(stages) + wait)
        size = state_count(apparatus, initial, tolerance, heat if model == "realistic" else None)
    size = whole("size", size, MAX_ORDER + 1, _MAX_SIZE)
    advance = fast.advance
    if engine == "qutip":
        from sim.solvers import master

        master.warn_if_slow(apparatus, stages, model, size)
        advance = master.advance

    while True:
        start, left_out = starting_state(apparatus, initial, size)
        play = _player(partial(advance, apparatus, model=model), start)
        final = light.heat(apparatus, play(stages), wait)
        spill = float((final - start)[-max(2, size // 10) :].sum())
        if spill <= max(tolerance, _SPILL) or model != "realistic":
            break
        if not may_grow or not _fits(apparatus, 2 * size, realistic=True):
            left_out += spill
            break
        size *= 2
    history = tuple(
        Result(apparatus, light.heat(apparatus, play(part), wait), left_out) for part in schedules
    )
    return Result(
        apparatus, final, left_out, (*caveats(apparatus, stages, model, left_out),), history
    )


def state_count(
    apparatus: Apparatus, initial: ArrayLike | None, tolerance: float, heat: float | None
) -> int:
    """The Fock cut-off. If the model can `heat`, it leaves room for those quanta and for recoil."""
    if initial is None:
        size = cutoff(apparatus.initial_nbar + (heat or 0), tolerance)
    else:
        size = np.size(initial) + cutoff(heat or 0, tolerance) - 1
    if heat is not None:
        size += reach(apparatus.eta_729, size) // 2
    if not _fits(apparatus, size, realistic=heat is not None):
        raise ValueError(
            f"tolerance {tolerance:g} needs {size} Fock states, too many to hold in memory: "
            "raise it, or lower initial_nbar or heating_rate"
        )
    return max(size, _MIN_SIZE)


def _fits(apparatus: Apparatus, size: int, realistic: bool) -> bool:
    kick = apparatus.eta(WAVELENGTH_393) + abs(apparatus.eta_854)
    return size <= _MAX_SIZE and not (realistic and size * reach(kick, size) > _MAX_BAND)


def starting_state(
    apparatus: Apparatus, initial: ArrayLike | None, size: int
) -> tuple[Floats, float]:
    """The first `size` initial populations, normalised, and the share that lies beyond them."""
    if initial is None:
        nbar = apparatus.initial_nbar
        kept, left_out = thermal(nbar, size), (nbar / (nbar + 1)) ** size
    else:
        given = np.asarray(initial, dtype=float)
        if given.ndim != 1 or not np.isfinite(given).all() or (given < 0).any():
            raise ValueError("initial must be a list of finite, non-negative Fock populations")
        if not given[:size].any():
            raise ValueError(f"initial has no population in its first {size} states")
        kept = np.append(given[:size], np.zeros(max(0, size - len(given))))
        left_out = float(given[size:].sum() / given.sum())
    return kept / kept.sum(), left_out


def _player(advance: Callable[..., Floats], start: Floats) -> Callable[[Schedule], Floats]:
    """A function that plays a schedule from `start`, and solves no beginning twice."""
    known: dict[tuple[Stage, ...], Floats] = {(): start}

    def play(schedule: Schedule) -> Floats:
        done: tuple[Stage, ...] = ()
        for stage in schedule:
            if (*done, stage) not in known:
                after = advance(stage, populations=known[done])
                known[(*done, stage)] = after / after.sum()
            done = (*done, stage)
        return known[done]

    return play
