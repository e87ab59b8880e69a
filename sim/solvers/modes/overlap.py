"""Where the lines of several modes lie too close together for the models."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from sim._types import TWO_PI, Floats
from sim.ion.apparatus import Apparatus
from sim.ion.fock import coupling
from sim.schedule import Pulsed, Schedule, Stage
from sim.solvers.modes.exposure import Exposure
from sim.solvers.modes.stages import exposure

_ORDERS = (-3, -2, -1, 1, 2, 3)
_NOTICED = 0.05  # a line matters if it adds or takes this share of a mode's energy


def overlaps(
    apparatus: Apparatus, stages: Schedule, model: str, after: Callable[[int], Sequence[Floats]]
) -> Iterator[str]:
    """One sentence for each driven sideband that another line disturbs beyond the model.

    `after` gives every mode's populations after a number of stages. Stages on the same sideband
    are judged together, and reported under the first of them.
    """
    names = list(apparatus.modes)
    modes = [apparatus.alone(name) for name in names]
    groups: dict[Stage, list[int]] = {}
    for index, stage in enumerate(stages):
        like: Stage = Pulsed(stage.order, 1, 1.0, None, stage.detuning_729, stage.mode)
        groups.setdefault(like if isinstance(stage, Pulsed) else stage, []).append(index)
    said = set()
    for like, places in groups.items():
        driven = names.index(like.mode)
        lights = [exposure(modes[driven], stages[place]) for place in places]
        light = replace(lights[0], times=sum((light.times for light in lights), ()))
        ends = zip(after(places[0]), after(places[-1] + 1), strict=True)
        lines = _Lines(modes, [(first + last) / 2 for first, last in ends], light)
        for orders in lines.disturbing(driven, -like.order, model == "realistic"):
            if (like.mode, like.order, *orders.items()) in said:
                continue
            said.add((like.mode, like.order, *orders.items()))
            which = " with ".join(f"order {k:+d} of {names[i]}" for i, k in orders.items())
            if len(orders) > 1:
                problem = "combination line", f"The {model} model leaves it out"
            elif model == "realistic":
                problem = "sideband", "The two overlap, and the model leaves out their interference"
            else:
                problem = "sideband", "The two overlap, but the ideal model drives only one"
            yield (
                f"Stage {places[0] + 1}, on the mode {like.mode}: a {problem[0]} ({which}) lies "
                f"{abs(lines.gap(orders)) / 1e3:,.1f} kHz from the 729. {problem[1]}; lower the "
                "Rabi frequencies, or move the modes apart."
            )


class _Lines:
    """The ion's spectrum round the 729. A line is given by its order on one or two modes."""

    def __init__(
        self, modes: Sequence[Apparatus], populations: Sequence[Floats], light: Exposure
    ) -> None:
        self._modes, self._populations, self._light = modes, populations, light
        self._nbars = [float(own @ np.arange(len(own))) for own in populations]
        self._offset = light.dressed((self._rabi({}) / light.rabi) ** 2)

    def gap(self, orders: dict[int, int]) -> float:
        """How far the 729 is from a line, in Hz."""
        return self._offset - sum(k * self._modes[i].mode_frequency for i, k in orders.items())

    def disturbing(self, driven: int, order: int, realistic: bool) -> Iterator[dict[int, int]]:
        """The lines that matter, and that the model cannot treat beside the driven one."""
        light, own, count = self._light, {driven: order}, len(self._modes)
        lines = [{i: k} for i in range(count) for k in _ORDERS if i != driven]
        for pair in combinations(range(count), 2):
            lines += [dict(zip(pair, ks, strict=True)) for ks in product(_ORDERS[1:-1], repeat=2)]
        for line in lines:
            apart = abs(self.gap(line) - self.gap(own))
            if abs(self.gap(line)) > light.decay + 4 * light.rabi or not self._matters(line):
                continue
            rabis = self._rabi(line), self._rabi(own)
            if not light.rabi_854:
                width = max(
                    (3 if realistic else 1) * math.hypot(*rabis), 1 / float(np.median(light.times))
                )
            elif realistic:  # The rate at which the light couples the two modes to each other.
                width = 7 * math.prod(rabis) / math.hypot(light.decay / TWO_PI, max(rabis))
            else:
                width = max(math.hypot(*rabis), light.decay / TWO_PI)
            if apart < width or (realistic and len(line) > 1):
                yield line

    def _rabi(self, orders: dict[int, int]) -> float:
        """A line's root-mean-square Rabi frequency, in Hz."""
        squares = [
            own @ coupling(mode.eta_729, orders.get(i, 0), len(own)) ** 2
            for i, (mode, own) in enumerate(zip(self._modes, self._populations, strict=True))
        ]
        return self._light.rabi * math.sqrt(math.prod(squares))

    def _matters(self, orders: dict[int, int]) -> bool:
        angular = TWO_PI * np.array([[self._rabi(orders)], [self.gap(orders)]])
        count = self._light.excitations(angular[0] ** 2, angular[1], self._modes[0].linewidth_729)
        return any(abs(k) * count[0] > _NOTICED * (self._nbars[i] + 0.3) for i, k in orders.items())
