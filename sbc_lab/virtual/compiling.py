"""Compiling a repository's kernels with the real ARTIQ compiler, without touching any hardware."""

import contextlib
import importlib
import inspect
import io
import re
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbc_lab.errors import LabError
from sbc_lab.lab.devices import LAB_KEY, resolve
from sbc_lab.virtual.cores import kernels
from sbc_lab.virtual.database import realize
from sbc_lab.virtual.session import Session, load_experiments, repository_files

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_MISSING_ATTRIBUTE = re.compile(r"host object does not have an attribute '(\w+)'")


@dataclass(frozen=True)
class Compilation:
    """`outcome` is "compiled", "failed" or "skipped"; `message` says why for the last two."""

    name: str
    outcome: str
    message: str = ""


class Disconnected:
    """Stands for a controller or a host-side driver: a kernel may name it, but not call it."""

    def __init__(self, dmgr: Any, name: str) -> None:
        self._name = name

    def __getattr__(self, method: str) -> Callable[..., None]:
        if method.startswith("_") or method in ("close", "kernel_invariants", "artiq_embedded"):
            raise AttributeError(method)

        def refuse(*args: Any, **kwargs: Any) -> None:
            raise LabError(f"check does not connect to {self._name}, so {method} cannot be called.")

        setattr(self, method, refuse)
        return refuse


def compiler_database(session: Session) -> dict[str, Any]:
    """The real drivers on a core with no address. Whatever could open a connection is replaced."""
    # The lab stays virtual: nothing is driven, so its limits need not have been checked yet.
    database = realize(session.device_db) | {LAB_KEY: session.device_db[LAB_KEY]}
    for name, entry in database.items():
        if name == LAB_KEY or not isinstance(entry, dict) or entry.get("type", "dummy") == "dummy":
            continue
        if entry.get("class") == "Core":
            entry["arguments"] |= {"host": None, "analyzer_proxy": None}
        elif entry["type"] != "local" or _is_host_side(entry):
            database[name] = {
                "type": "local",
                "module": __name__,
                "class": "Disconnected",
                "arguments": {"name": name},
            }
    resolve(database, "core")
    return database


def _is_host_side(entry: dict[str, Any]) -> bool:
    try:
        return not kernels(getattr(importlib.import_module(entry["module"]), entry["class"]))
    except Exception:
        return False  # It fails again, by name, in the experiment that asks for it.


def _example(annotation: Any) -> Any:
    """A value of an annotated type. Raises KeyError for a type that it cannot make one of."""
    from artiq.compiler import builtins, types

    if isinstance(annotation, types.Type):
        if types.is_tuple(annotation):
            return tuple(_example(element) for element in annotation.find().elts)
        if builtins.is_list(annotation):
            return [_example(annotation.find()["elt"])]
        names = {"numpy.int32": np.int32, "numpy.int64": np.int64, "float": float, "bool": bool}
        annotation = (names | {"str": str})[types.TypePrinter().name(annotation)]
    elements = [_example(element) for element in typing.get_args(annotation)]
    if elements:
        return typing.get_origin(annotation)(elements)
    return {kind: kind(1) for kind in (np.int32, np.int64, float, bool, str)}[annotation]


def _holders(thing: Any, seen: set[int]) -> Iterator[Any]:
    """An experiment, its children, and the helper objects of its own that can launch kernels."""
    seen.add(id(thing))
    yield thing
    for child in getattr(thing, "children", ()):
        if id(child) not in seen:
            yield from _holders(child, seen)
    for value in list(vars(thing).values()):
        own = not type(value).__module__.startswith(("artiq.", "sbc_lab."))
        if own and id(value) not in seen and kernels(type(value)) and hasattr(value, "core"):
            yield from _holders(value, seen)


class Compiler:
    """Compiles each experiment as it is after ``prepare()``. ``run()`` is never called."""

    def __init__(self, session: Session) -> None:
        self.session, self.database = session, compiler_database(session)
        # With one wiring, sbc-lab's own kernels are the same in every experiment.
        self._ours: set[Any] = set()

    def repository(self) -> Iterator[Compilation]:
        """Every kernel of every experiment."""
        for file in repository_files(self.session.root):
            place = file.relative_to(self.session.root).as_posix()
            try:
                for name, experiment in load_experiments(file).items():
                    yield from self.experiment(f"{place}: {name}", experiment)
            except Exception as error:
                yield Compilation(place, "failed", f"{type(error).__name__}: {error}")

    def experiment(self, name: str, experiment: type) -> Iterator[Compilation]:
        """Every kernel of one experiment, with its default arguments."""
        try:
            with self.session.worker(experiment, {}, self.database) as (instance, devices, _):
                core = devices.get("core")
                core.comm.close = lambda: None  # ARTIQ's stand-in for a connection has none.
                instance.prepare()
                reached = set(self._ours)
                for holder in _holders(instance, set()):
                    owner = name if holder is instance else f"{name}.{type(holder).__name__}"
                    yield from self._holder(owner, holder, core, reached)
                self._ours |= {f for f in reached if f.__module__.startswith("sbc_lab.")}
        except Exception as error:
            yield Compilation(name, "failed", f"{type(error).__name__}: {error}")

    def _holder(
        self, owner: str, holder: Any, core: Any, reached: set[Any]
    ) -> Iterator[Compilation]:
        def needs(kernel: Any) -> list[inspect.Parameter]:
            parameters = list(inspect.signature(kernel, eval_str=True).parameters.values())[1:]
            return [p for p in parameters if p.default is p.empty]

        # Entry points come first: they give types to the kernels that they call.
        found = kernels(type(holder))
        for name in sorted(found, key=lambda name: (name != "run", len(needs(found[name])))):
            kernel, outcome = found[name], ("compiled", "")
            if kernel not in reached:
                try:
                    arguments = [_example(parameter.annotation) for parameter in needs(kernel)]
                except (KeyError, TypeError):
                    outcome = "skipped", "no kernel calls it, and its parameters have no types."
                else:
                    outcome = self._compile(core, kernel, [holder, *arguments], reached)
            yield Compilation(f"{owner}.{name}", *outcome)

    @staticmethod
    def _compile(
        core: Any, kernel: Any, arguments: list[Any], reached: set[Any]
    ) -> tuple[str, str]:
        from artiq.coredevice.core import CompileError

        try:
            with contextlib.redirect_stderr(io.StringIO()):
                embedding = core.compile(kernel, arguments, {})[0]
        except CompileError as error:
            message = _COLOURS.sub("", str(error)).strip()
            missing = _MISSING_ATTRIBUTE.search(message)
            if missing and _assigned_on_the_host(type(arguments[0]), missing[1]):
                return "skipped", f"it uses self.{missing[1]}, which only run() sets."
            return "failed", message
        reached |= {getattr(f, "host_function", f) for f in embedding.function_map} | {kernel}
        return "compiled", ""


def _assigned_on_the_host(kind: type, attribute: str) -> bool:
    methods = dict(inspect.getmembers(kind, inspect.isfunction))
    late = methods.keys() - kernels(kind).keys() - {"build", "prepare"}
    pattern = re.compile(rf"self\.{attribute}\s*=[^=]")
    return any(pattern.search(inspect.getsource(methods[name])) for name in late)
