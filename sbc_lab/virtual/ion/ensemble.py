"""The populations of many shots together: the ion's levels, and each mode's Fock states."""

import math
from dataclasses import dataclass

import numpy as np

import sim
from sbc_lab.errors import LabError
from sbc_lab.virtual.ion.lines import Array
from sim.solvers.motion import diffuse

MAX_STATES = 8192
TOO_HOT = f"it is so hot that its populations need more than {MAX_STATES} Fock states"
NEGLIGIBLE = 1e-9
_SPILL = 1e-3  # With this share in the last Fock states, a distribution needs more of them.


class Unknown(LabError):
    """The model does not cover what was done to the ion."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The virtual ion cannot tell its state: {reason}.")
        self.reason = reason


@dataclass
class Ensemble:
    """One class of shots. Arrays are never written to, so that copies can share them."""

    rows: dict[int, Array]  # For each level that holds anything, the Fock populations of `focus`.
    focus: int  # The mode that was driven last.
    spectators: dict[int, Array]
    owed: list[float]  # For each mode, quanta of heating that are yet to be added.

    def copy(self) -> "Ensemble":
        return Ensemble(dict(self.rows), self.focus, dict(self.spectators), list(self.owed))

    def motion(self, mode: int) -> Array:
        """The Fock populations of `mode`, without what is owed."""
        if mode != self.focus:
            return self.spectators[mode]
        first, *others = self.rows.values()
        return sum(others, first)

    def nbar(self, mode: int) -> float:
        return mean_n(self.motion(mode)) + self.owed[mode]

    def add(self, level: int, populations: Array) -> None:
        self.rows[level] = self.rows[level] + populations if level in self.rows else populations

    def take(self, level: int, share: float | Array) -> Array:
        """Remove `share` of a level's population and return it."""
        row = self.rows[level]
        taken = row * share
        self.rows[level] = row - taken
        if self.rows[level].sum() < NEGLIGIBLE:
            del self.rows[level]
            return row
        return taken

    def grow(self, mode: int, size: int) -> None:
        """Give `mode` at least `size` Fock states."""
        if size > MAX_STATES:
            raise Unknown(TOO_HOT)
        if (old := len(self.motion(mode))) < size:
            more = np.zeros(min(old << math.ceil(math.log2(size / old)), MAX_STATES) - old)
            if mode == self.focus:
                self.rows = {level: np.append(row, more) for level, row in self.rows.items()}
            else:
                self.spectators[mode] = np.append(self.spectators[mode], more)

    def settle(self, mode: int, least: float = 0.0) -> None:
        """Add the heating that is owed to `mode`, if that is more than `least`."""
        if (quanta := self.owed[mode]) <= least:
            return
        if quanta > 1:
            self.grow(mode, sim.cutoff(self.nbar(mode), 1e-4))
        self.owed[mode] = 0.0
        if mode == self.focus:
            heated = diffuse(np.array(list(self.rows.values())).T, quanta).T
            self.rows = dict(zip(self.rows, heated, strict=True))
        else:
            self.spectators[mode] = diffuse(self.spectators[mode], quanta)

    def turn_to(self, mode: int) -> None:
        """Make `mode` the one whose correlation with the level is kept."""
        if mode != self.focus:
            self.spectators[self.focus] = self.motion(self.focus)
            motion, self.focus = self.spectators.pop(mode), mode
            self.rows = {level: row.sum() * motion for level, row in self.rows.items()}

    def spills(self, mode: int) -> bool:
        return bool(self.motion(mode)[-4:].sum() > _SPILL)


def mean_n(populations: Array) -> float:
    return float(populations @ np.arange(len(populations)))
