"""The calibration steps: each module here holds one subclass of `Step`, and is found by itself."""

import pkgutil
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module

from sbc_lab.calibration.step import Step


def ordered() -> dict[str, type[Step]]:
    """The steps by name, each after all that it needs or follows."""
    return _ordered(tuple(__path__))


@cache
def _ordered(folders: tuple[str, ...]) -> dict[str, type[Step]]:
    modules = [import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(folders)]
    steps = {
        step.name: step
        for module in modules
        for step in vars(module).values()
        if isinstance(step, type) and issubclass(step, Step) and step is not Step
    }
    sorter = TopologicalSorter({name: step.needs + step.follows for name, step in steps.items()})
    return {name: steps[name] for name in sorter.static_order()}


def inputs(name: str) -> set[str]:
    """Every step that the step `name` rests on, directly or not."""
    steps, found = ordered(), {name}
    for step in reversed(steps.values()):
        if step.name in found:
            found |= {*step.needs, *step.follows}
    return found - {name}
