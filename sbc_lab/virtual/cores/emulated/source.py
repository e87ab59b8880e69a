"""From an address in a compiled kernel to its source line."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any


class Source:
    """`symbolizer` is the compiler's. It starts a program, so a line is only found to be shown."""

    def __init__(self, symbolizer: Callable[[list[int]], Any], drivers: str) -> None:
        self._symbolizer, self._drivers = symbolizer, drivers
        self.line = cache(self._line)
        self.site = cache(lambda address: Site(self, address))
        self.calls: Callable[[], tuple[int, ...]] = tuple  # Those under way, innermost first.

    def _line(self, *addresses: int) -> str:
        """The innermost line outside the folder of `drivers`, or else the innermost of all."""
        places = []
        for file, number, *_, inlined in self._symbolizer(list(addresses)):
            places += [(file, number), *(caller[:2] for caller in inlined)]
        places.sort(key=lambda place: place[0].startswith(self._drivers))
        return f"{places[0][0]}:{places[0][1]}" if places else "the kernel"


@dataclass(eq=False)
class Site:
    """A call to the firmware, by the address that it returns to."""

    source: Source
    address: int

    def __str__(self) -> str:
        calls = self.source.calls()
        return self.source.line(*(calls if calls[:1] == (self.address,) else [self.address]))
