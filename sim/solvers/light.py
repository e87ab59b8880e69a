"""What light does to the ion, by the `realistic` model: the building blocks of a virtual ion.

Arrays are Fock populations of one length and need not sum to one. Every map is linear, conserves
population (which stops at the last state) and leaves its arguments alone. `detuning` is the 729
laser minus the unshifted carrier, in Hz, and may have any value.

`pulse`, `recoil`, `drive` and `heat` work on one mode; give them ``apparatus.alone(name)`` for any
but ``axial``. `shelving` works on all modes, which it takes to be uncorrelated.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from sim._types import Floats, number
from sim.ion.apparatus import Apparatus
from sim.ion.fock import coupling
from sim.schedule import AXIAL
from sim.solvers import band
from sim.solvers.drive import Drive
from sim.solvers.modes import probe
from sim.solvers.modes.exposure import Exposure
from sim.solvers.motion import diffuse, quench
from sim.solvers.pulse import dressed_pairs, pulse_matrix
from sim.threads import one_thread

_BLUR = 1e3  # Hz: a line that is nearer than this counts as this near
_HIGHEST = 12  # order

_drive = lru_cache(maxsize=4)(Drive)


@one_thread
def pulse(
    apparatus: Apparatus,
    ground: Floats,
    excited: Floats,
    *,
    rabi: float,
    detuning: float,
    time: float,
) -> tuple[Floats, Floats]:
    """The S1/2 and D5/2 populations after the 729 alone, with no quench.

    It includes the laser's linewidth, off-resonant excitation, Stark shifts and heating.
    """
    quanta = apparatus.heating_rate * number("time", time, 0) / 2
    levels = diffuse(np.array([ground, excited], dtype=float).T, quanta)
    if rabi and time:
        pairs = dressed_pairs(apparatus, rabi, detuning, len(levels))
        levels = pairs.play(pulse_matrix(pairs, time), levels)
    levels = _heated(levels, quanta)
    return levels[:, 0], levels[:, 1]


@one_thread
def recoil(apparatus: Apparatus, excited: Floats) -> Floats:
    """The populations in S1/2 once `excited` has been quenched from D5/2."""
    return band.apply(quench(apparatus, len(excited)), excited)


@one_thread
def drive(
    apparatus: Apparatus,
    ground: Floats,
    *,
    rabi: float,
    detuning: float,
    rabi_854: float,
    detuning_854: float,
    time: float,
) -> Floats:
    """The populations after the 729 and the 854 together, and a final quench."""
    if not (rabi and number("time", time, 0)):
        return heat(apparatus, ground, time)
    both = _drive(apparatus, rabi, detuning, rabi_854, detuning_854, time, len(ground))
    return both.forward(np.asarray(ground, dtype=float))


def heat(apparatus: Apparatus, populations: Floats, time: float) -> Floats:
    """The populations after `time` in the dark."""
    quanta = apparatus.heating_rate * number("time", time, 0)
    return _heated(np.asarray(populations, dtype=float), quanta)


def nearest_line(apparatus: Apparatus, detuning: float) -> tuple[str, int]:
    """The mode and the signed order of the sideband that the 729 drives most at `detuning`.

    Each mode's nearest sideband is weighed by its strength over its distance, at the mode's
    `initial_nbar`. The carrier is the order 0 of ``axial``.
    """
    lines = [(1 / (abs(detuning) + _BLUR), AXIAL, 0)]
    for name, mode in apparatus.modes.items():
        if (order := round(detuning / mode.frequency)) and abs(order) <= _HIGHEST:
            level = round(mode.initial_nbar)
            strength = coupling(apparatus.alone(name).eta_729, abs(order), level + 1)[level]
            lines.append((strength / (abs(detuning - order * mode.frequency) + _BLUR), name, order))
    return max(lines)[1:]


@one_thread
def shelving(
    apparatus: Apparatus, motion: Mapping[str, Floats], *, rabi: float, detuning: float, time: float
) -> float:
    """The chance that one 729 pulse takes an ion with several modes from S1/2 to D5/2.

    `motion` has every mode's Fock populations by its name. The spectators blur the Rabi frequency
    and shift the line, and their own sidebands add to the excitation.
    """
    modes, starts = _by_number(apparatus, motion)
    if not (rabi and number("time", time, 0)):
        return 0.0
    line = list(apparatus.modes).index(nearest_line(apparatus, detuning)[0])
    return probe.excitation(modes, starts, line, Exposure(rabi, detuning, (time,)))


def _heated(columns: Floats, quanta: float) -> Floats:
    return np.maximum(diffuse(columns, quanta), 0)


def _by_number(
    apparatus: Apparatus, motion: Mapping[str, Floats]
) -> tuple[list[Apparatus], list[Floats]]:
    """Each mode alone, and its populations scaled to sum to one."""
    if motion.keys() != apparatus.modes.keys():
        raise ValueError(f"motion must have the populations of {', '.join(apparatus.modes)}")
    given = [np.asarray(motion[name], dtype=float) for name in apparatus.modes]
    return [apparatus.alone(name) for name in apparatus.modes], [p / p.sum() for p in given]
