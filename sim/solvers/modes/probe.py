"""What one 729 pulse reads from an ion with several modes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from sim._types import Floats
from sim.ion.apparatus import Apparatus
from sim.ion.fock import carrier, coupling
from sim.ion.spectators import quadrature
from sim.solvers.modes.exposure import Bystander, Exposure, stark_slope
from sim.solvers.motion import diffuse
from sim.solvers.pulse import Pairs

_MOST_CLASSES = 24


def excitation(
    modes: Sequence[Apparatus], populations: Sequence[Floats], index: int, light: Exposure
) -> float:
    """The chance of D5/2 after the one pulse of `light`, near a line of the mode `index`."""
    time, mode = light.duration, modes[index]
    pairs = list(zip(modes, populations, strict=True))
    populations = [np.maximum(diffuse(own, m.heating_rate * time / 2), 0) for m, own in pairs]
    carriers = [carrier(m.eta_729, len(own)) for m, own in pairs]
    squares = np.array([own @ g**2 for own, g in zip(populations, carriers, strict=True)])
    others = [i for i in range(len(modes)) if i != index]

    def bystander(i: int, light: Exposure) -> Bystander:
        return Bystander(modes[i], populations[i], light, float(np.delete(squares, i).prod()), True)

    # The driven mode's sidebands shift the spectators' lines, as theirs shift its own.
    shifted = replace(light, detuning=light.detuning - bystander(index, light).shift)
    bystanders = [bystander(i, shifted) for i in others]
    shifts = np.array([bystander.shift for bystander in bystanders])
    slope = stark_slope(shifts, [populations[i] for i in others], [carriers[i] for i in others])

    # One more class for each radian by which the spectators spread the flop's phase.
    own, order = populations[index], round(light.detuning / mode.mode_frequency)
    strength = math.sqrt(own @ coupling(mode.eta_729, order, len(own)) ** 2)
    means = math.prod(populations[i] @ np.abs(carriers[i]) for i in others)
    spread = math.sqrt(max(squares[others].prod() - means**2, 0))
    count = min(
        math.ceil(0.98 + 2 * math.tau * light.rabi * strength * time * spread), _MOST_CLASSES
    )

    def join(classes: tuple[Floats, Floats], i: int) -> tuple[Floats, Floats]:
        factors = np.outer(classes[0], np.abs(carriers[i])).ravel()
        return quadrature(factors, np.outer(classes[1], populations[i]).ravel(), count)

    total, levels = 0.0, np.column_stack([own, np.zeros(len(own))])
    for factor, weight in zip(*reduce(join, others, (np.ones(1), np.ones(1))), strict=True):
        shift = shifts.sum() + slope * (squares[others].prod() - factor**2)
        dressed = Pairs(mode, light.rabi * factor, light.detuning - shift, len(own))
        total += weight * dressed.play(dressed.matrix(time), levels)[:, 1].sum()
    # Two lines at once flip the ion independently, so one flip can undo the other.
    return reduce(lambda p, b: p + b.photons - 2 * p * b.photons, bystanders, float(total))
