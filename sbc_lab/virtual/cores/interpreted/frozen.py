"""A precompiled kernel's own copy of the attributes, which the host and the kernel do not share."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sbc_lab.virtual.cores import kernels


def _copy(value: Any) -> Any:
    if type(value) is list:
        return [_copy(element) for element in value]
    return value.copy() if type(value) is np.ndarray else value


class Frozen:
    """The attributes, as they are now, of every object with kernels that `roots` lead to."""

    def __init__(self, roots: Iterable[Any], core: Any) -> None:
        self._objects: list[Any] = []
        seen, waiting = {id(core)}, list(roots)
        while waiting:
            thing = waiting.pop()
            kind: type = type(thing)
            if kind in (list, tuple) and id(thing) not in seen:
                waiting += thing
            elif id(thing) not in seen and hasattr(thing, "__dict__") and kernels(kind):
                self._objects.append(thing)
                waiting += vars(thing).values()
            seen.add(id(thing))
        self._compiled = self._copied(map(vars, self._objects))
        self._other: list[dict[str, Any]] = []

    @staticmethod
    def _copied(attributes: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
        return [{name: _copy(value) for name, value in each.items()} for each in attributes]

    def load(self) -> None:
        """Give the objects the attributes that they had at compilation."""
        self._other = self._copied(self._compiled)
        self.swap()

    def swap(self) -> None:
        """Change from the kernel's attributes to the host's, or back."""
        for i, thing in enumerate(self._objects):
            thing.__dict__, self._other[i] = self._other[i], thing.__dict__
