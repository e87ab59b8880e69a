"""Which schedule to play: optimised for the lab as it is now, or read from a file."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import sim
from sbc_lab.errors import InputError
from sbc_lab.hardware.timing import overheads
from sbc_lab.lab import Lab
from sbc_lab.schedules import read_schedule

METHODS = ("standard", "pulsed", "continuous", "best", "file", "none")


@dataclass(frozen=True)
class Recipe:
    """A way to cool. "standard" is lab.toml's [cooling], whatever `orders` and `time` say."""

    method: str = "standard"
    orders: tuple[int, ...] = (2, 1)
    time: float = 3e-3
    file: str = ""

    def resolved(self, lab: Lab) -> "Recipe":
        """The same recipe, with "standard" spelled out."""
        standard = lab.config.cooling
        is_standard = self.method == "standard"
        return Recipe(standard.method, standard.orders, standard.time) if is_standard else self

    def schedule(self, lab: Lab) -> tuple[sim.Stage, ...]:
        """The stages. A relative `file` is looked for in calibrations/schedules/."""
        recipe = self.resolved(lab)
        if recipe.method == "file":
            if not self.file:
                raise InputError("schedule: the method is file, so name a schedule file.")
            return read_schedule(lab.folder / "schedules" / Path(self.file).expanduser())
        if recipe.method == "none" or not recipe.time:
            return ()
        return _optimised(recipe.method, recipe.orders, recipe.time, lab.apparatus, overheads(lab))


@lru_cache(maxsize=256)
def _optimised(
    method: str,
    orders: tuple[int, ...],
    time: float,
    apparatus: sim.Apparatus,
    hardware: sim.Hardware,
) -> tuple[sim.Stage, ...]:
    if method == "best":
        return sim.optimize_best(apparatus, time=time, hardware=hardware).stages
    optimize = sim.optimize_pulsed if method == "pulsed" else sim.optimize_continuous
    return optimize(apparatus, time=time, orders=orders, hardware=hardware).stages
