"""Keep Python's cycle collector from slowing a command down.

By default it starts very often, and now and then walks through all that NumPy, SciPy and the caches
hold. Nearly all of this package's garbage is freed without it.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS = 200_000


@contextmanager
def seldom_collected() -> Iterator[None]:
    """Collect less often meanwhile, and then give the process its own setting back."""
    first, *others = gc.get_threshold()
    gc.set_threshold(first and max(first, _OBJECTS), *others)  # Zero means never.
    try:
        yield
    finally:
        gc.set_threshold(first, *others)
