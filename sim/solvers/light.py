"""What light does to the ion, by the `realistic` model: the building blocks of a virtual ion.

Arrays are Fock populations of one length and need not sum to one. Every map is linear, conserves
population (which stops at the last state) and leaves its arguments alone. `detuning` is the 729
laser minus the unshifted carrier, in Hz, and may have any value.
"""

from functools import lru_cache

import numpy as np

from sim._types import Floats, number
from sim.ion.apparatus import Apparatus
from sim.solvers import band, motion
from sim.solvers.drive import Drive
from sim.solvers.pulse import Pairs, dressed_pairs
from sim.threads import one_thread

_matrix = lru_cache(maxsize=16)(Pairs.matrix)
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
    levels = motion.diffuse(np.array([ground, excited], dtype=float).T, quanta)
    if rabi and time:
        pairs = dressed_pairs(apparatus, rabi, detuning, len(levels))
        levels = pairs.play(_matrix(pairs, time), levels)
    levels = motion.diffuse(levels, quanta)
    return levels[:, 0], levels[:, 1]


@one_thread
def recoil(apparatus: Apparatus, excited: Floats) -> Floats:
    """The populations in S1/2 once `excited` has been quenched from D5/2."""
    return band.apply(motion.quench(apparatus, len(excited)), excited)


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
    return motion.diffuse(np.asarray(populations, dtype=float), quanta)
