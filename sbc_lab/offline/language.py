"""The kernel language: decorators, the time cursor, units and exceptions."""

import textwrap
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any

from sbc_lab.offline.exceptions import RTIOOverflow, RTIOUnderflow

__all__ = [
    *(
        "kernel",
        "portable",
        "rpc",
        "syscall",
        "host_only",
        "kernel_from_string",
        "set_time_manager",
    ),
    *("TNone", "TBool", "TInt32", "TInt64", "TFloat", "TStr", "TList", "TArray", "TTuple"),
    *("now_mu", "at_mu", "delay_mu", "delay", "parallel", "sequential"),
    "RTIOOverflow",
    "RTIOUnderflow",
    "TerminationRequested",
    *("s", "ms", "us", "ns", "Hz", "kHz", "MHz", "dB", "W", "mW", "uW"),
]

s, ms, us, ns = 1.0, 1e-3, 1e-6, 1e-9
Hz, kHz, MHz = 1.0, 1e3, 1e6
W, mW, uW = 1.0, 1e-3, 1e-6
dB = 1.0

# Types for annotations, which only the compiler reads.
TNone, TBool, TInt32, TInt64, TFloat, TStr = None, bool, int, int, float, str


def TList(*elements: Any, **shape: Any) -> type:
    return list


TArray = TTuple = TList


class TerminationRequested(Exception):
    """Raised by ``scheduler.pause()`` when someone has asked the experiment to stop."""


@dataclass(frozen=True)
class _Marks:
    function: Callable[..., Any] | str
    flags: Collection[str] = ()
    core_name: str | None = None
    portable: bool = False
    forbidden: bool = False


def _mark(function: Any, **marks: Any) -> Any:
    function.artiq_embedded = _Marks(**{"function": function} | marks)
    return function


def kernel(function: Any = None, flags: Collection[str] = ()) -> Any:
    """Marks a method that runs on ``self.core``."""
    if function is None:
        return partial(kernel, flags=flags)

    @wraps(function)
    def launch(*args: Any, **kwargs: Any) -> Any:
        return args[0].core.run(launch, args, kwargs)

    launch.artiq_embedded = _Marks(function, flags, core_name="core")  # type: ignore[attr-defined]
    return launch


def portable(function: Any = None, flags: Collection[str] = ()) -> Any:
    """Marks a function that runs wherever its caller does."""
    decorate = partial(_mark, flags=flags, portable=True)
    return decorate(function) if function else decorate


def rpc(function: Any = None, flags: Collection[str] = ()) -> Any:
    """Marks a host function; with the flag ``async`` a kernel does not wait for it."""
    decorate = partial(_mark, flags=flags)
    return decorate(function) if function else decorate


def host_only(function: Any) -> Any:
    """Marks a function that no kernel may call."""
    return _mark(function, forbidden=True)


def syscall(function: Any = None, flags: Collection[str] = ()) -> Any:
    """Marks a function of the firmware, which only a compiled kernel can call."""
    return host_only(function) if callable(function) else host_only


def kernel_from_string(
    parameters: Iterable[str | tuple[str, str]], body_code: str, decorator: Any = kernel
) -> Any:
    """A kernel from its source. A parameter is a name, or a name and its type."""
    names = ", ".join(p if isinstance(p, str) else p[0] for p in parameters)
    source = f"def from_string({names}):\n{textwrap.indent(body_code, '    ')}"
    made: dict[str, Any] = {}
    exec(source, made)
    function = decorator(made["from_string"])
    function.artiq_embedded = replace(function.artiq_embedded, function=source)
    return function


_cursor: Any = None


def set_time_manager(manager: Any) -> None:
    """Choose the object that keeps the time cursor."""
    global _cursor
    _cursor = manager


def now_mu() -> int:
    """The time cursor."""
    return _cursor.get_time_mu()


def at_mu(time: int) -> None:
    """Set the time cursor."""
    _cursor.set_time_mu(time)


def delay_mu(duration: int) -> None:
    """Move the time cursor by machine units."""
    _cursor.take_time_mu(duration)


def delay(duration: float) -> None:
    """Move the time cursor by seconds."""
    _cursor.take_time(duration)


class _Block:
    def __init__(self, entry: str) -> None:
        self.entry = entry

    def __enter__(self) -> None:
        getattr(_cursor, self.entry)()

    def __exit__(self, *exception: object) -> None:
        _cursor.exit()


parallel, sequential = _Block("enter_parallel"), _Block("enter_sequential")
