"""A plan is a schedule in working form: `Train`s and `Continuous` stages, not yet rounded.

A pulse names its sideband by one number, its line: the order, plus `LINES` times the number of its
mode. On an ion with one mode, a line is simply the order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sim._types import Floats
from sim.ion.apparatus import Apparatus
from sim.schedule import MAX_ORDER, Continuous
from sim.solvers.errors import Errors

LINES = MAX_ORDER + 1


@dataclass(frozen=True, eq=False)
class Train:
    """Pulses on `lines` for `times`. In a `uniform` train they are all alike, and stay so."""

    lines: NDArray[np.int64]
    times: Floats
    uniform: bool = False

    @classmethod
    def of(cls, line: int, count: int, time: float) -> "Train":
        """A uniform train."""
        return cls(np.full(count, line), np.full(count, time), uniform=True)


Part = Train | Continuous
Plan = Sequence[Part]
# The cost of each state after a pulse, and the populations before it → how much each of some
# pulses would change the loss, indexed by line and then by length.
Menu = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class Setting:
    """What a `Model` is made from. `apparatus` already has its `errors`.

    For each mode there are the initial populations, and the cost of ending in each state.
    `detuning` and `longest` give a line's `detuning_729` and its longest pulse.
    """

    apparatus: Apparatus
    errors: Errors
    model: str
    objective: str
    starts: Sequence[Floats]
    costs: Sequence[Floats]
    detuning: Callable[[int], float]
    longest: Callable[[int], float]


class Model(Protocol):
    """A quick model of one apparatus, with the `errors` that it has, for the searches to climb."""

    apparatus: Apparatus
    errors: Errors

    def loss(self, plan: Plan) -> float:
        """The objective after `plan`."""

    def gradient(self, plan: Plan, detune_854: bool) -> tuple[float, list[Floats]]:
        """The loss, and its derivatives as `Problem.gradient` lists them."""

    def around(self, plan: Plan, index: int) -> tuple[Floats, Sequence[Floats], Floats]:
        """For one train: the populations before it, the costs round each pulse, and the slopes."""

    def menu(self, lines: Sequence[int], times: Floats) -> Menu:
        """The `Menu` of `lines`, each with its own row of `times`."""

    def pulse(self, line: int, time: float, cost: Floats, before: Floats) -> tuple[float, Floats]:
        """One entry of a `Menu`, and the populations after that pulse."""


@dataclass(frozen=True)
class Budget:
    """What a plan may spend: `per_second` of its 729 time plus `per_pulse` for each pulse.

    `per_switch` is what a change of sideband is worth, when the search has the choice.
    """

    total: float
    per_second: float = 1.0
    per_pulse: float = 0.0
    per_switch: float = 0.0

    def pulse(self, time: float) -> float:
        """What one pulse costs."""
        return self.per_second * time + self.per_pulse

    def spent(self, plan: Plan) -> float:
        """What `plan` costs."""
        return self.per_second * sum(map(duration, plan)) + self.per_pulse * pulse_count(plan)


def duration(part: Part) -> float:
    """The 729 time of one part of a plan."""
    return float(part.times.sum()) if isinstance(part, Train) else part.duration


def pulse_count(plan: Plan) -> int:
    """The pulses in all its trains."""
    return sum(len(part.times) for part in plan if isinstance(part, Train))
