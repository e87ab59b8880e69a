"""Dashboard arguments whose limits also hold for submissions from a script."""

import logging
import math
from typing import Any

from artiq.experiment import EnumerationValue, HasEnvironment, NumberValue, StringValue

from sbc_lab.errors import InputError
from sbc_lab.hardware.schedule import METHODS, Recipe
from sbc_lab.lab.config import parse_orders
from sbc_lab.validation import bounded
from sim import AXIAL

logger = logging.getLogger(__name__)

# A dashboard unit → its SI unit and scale.
UNITS = {
    "": ("", 1.0),
    "s": ("s", 1.0),
    "ms": ("s", 1e-3),
    "us": ("s", 1e-6),
    "kHz": ("Hz", 1e3),
    "MHz": ("Hz", 1e6),
    "uW": ("W", 1e-6),
}
MAX_SHOTS = 10_000
MAX_POINTS = 1_000


class Arguments(HasEnvironment):
    """In a repository scan every argument is None, so ``build()`` must only store them."""

    def number(
        self,
        name: str,
        default: float,
        unit: str,
        limits: tuple[float, float],
        tooltip: str,
        group: str = "Scan",
    ) -> Any:
        """A quantity, in SI units. With an integer `default` and no unit, a whole number."""
        base, scale = UNITS[unit]
        style: dict[str, Any] = {"precision": 3, "type": "float"}
        if isinstance(default, int) and not unit:
            style = {"precision": 0, "step": 1, "type": "int"}
        processor = NumberValue(default, unit, scale=scale, min=limits[0], max=limits[1], **style)
        value = self.get_argument(name, processor, group, tooltip)
        if value is not None:
            try:
                # The dashboard's scaling can leave a value at its limit a rounding error outside.
                bounded(float(f"{value:.12g}"), base, *limits)
            except InputError as error:
                raise InputError(f"{name}: {error}.") from None
        return value

    def shots_argument(self, default: int) -> Any:
        """The argument `shots`."""
        return self.number("shots", default, "", (1, MAX_SHOTS), "Repetitions of each setting.")

    def points_argument(self, default: int) -> Any:
        """The argument `points`."""
        return self.number("points", default, "", (2, MAX_POINTS), "Settings in the scan.")

    def mode_argument(self) -> Any:
        """The argument `mode`."""
        tooltip = "The motional mode, by its name in lab.toml."
        mode = self.get_argument("mode", StringValue(AXIAL), "Probe", tooltip)
        return mode and mode.strip().lower()

    def recipe_arguments(self, method: str) -> Recipe:
        """The group of arguments that says how to cool."""
        group = "Cooling"
        method = self.get_argument(
            "method",
            EnumerationValue(list(METHODS), method),
            group,
            "pulsed, continuous and best are optimised for the present calibrations. "
            "standard is [cooling] in lab.toml. file plays the schedule below.",
        )
        orders = self.get_argument(
            "orders", StringValue("2,1"), group, "Red sidebands in the order played, such as 2,1."
        )
        time = self.number(
            "cooling_time",
            Recipe.time,
            "ms",
            (1e-5, 0.05),
            "729 time, without quenches or pumping.",
            group,
        )
        file = self.get_argument(
            "schedule", StringValue(""), group, "For the method file: in calibrations/schedules/."
        )
        if method is None:
            return Recipe()
        if file and method != "file":
            raise InputError(f"schedule: {file} is only played with method=file, not {method}.")
        try:
            recipe = Recipe(method, parse_orders(orders), time, str(file))
        except InputError as error:
            raise InputError(f"orders: {error}.") from None
        optimised = ("pulsed", "continuous")
        for name, changed, users in (
            ("orders", recipe.orders != Recipe.orders, optimised),
            ("cooling_time", not math.isclose(time, Recipe.time), (*optimised, "best")),
        ):
            if changed and method not in users:
                logger.warning(
                    "%s has no effect with method=%s, only with %s.", name, method, ", ".join(users)
                )
        return recipe
