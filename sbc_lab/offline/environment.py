"""Experiments, and their access to arguments, devices and datasets."""

from collections.abc import Sequence
from typing import Any

from sbc_lab.offline import language
from sbc_lab.offline.language import rpc

__all__ = [
    *("HasEnvironment", "EnvExperiment", "is_public_experiment"),
    *("BooleanValue", "EnumerationValue", "NumberValue", "StringValue"),
]


class StringValue:
    """An argument that is used as it is given."""

    def __init__(self, default: Any) -> None:
        self.default_value = self.process(default)

    def default(self) -> Any:
        return self.default_value

    def process(self, value: Any) -> Any:
        return value


class BooleanValue(StringValue):
    def process(self, value: Any) -> bool:
        if not isinstance(value, bool):
            raise ValueError(f"{value!r} is neither True nor False")
        return value


class EnumerationValue(StringValue):
    def __init__(self, choices: Sequence[str], default: str) -> None:
        self.choices = choices
        super().__init__(default)

    def process(self, value: Any) -> str:
        if value not in self.choices:
            raise ValueError(f"{value!r} is not among {self.choices}")
        return str(value)


class NumberValue(StringValue):
    """A number. As in ARTIQ, its limits only bind the dashboard's input field."""

    def __init__(
        self, default: float, unit: str = "", *, scale: float | None = None, **display: Any
    ) -> None:
        self.unit = unit
        self.scale = scale or (getattr(language, unit) if unit else 1.0)
        step = display.get("step") or self.scale / 10
        looks_whole = display.get("precision") == 0 and self.scale == 1 and step == int(step)
        kind = display.get("type", "auto")
        self._whole = kind == "int" or (kind == "auto" and looks_whole)
        super().__init__(default)

    def process(self, value: Any) -> float:
        return int(value) if self._whole else float(value)


class HasEnvironment:
    """Something that can ask for arguments, devices and datasets, through a parent or managers."""

    def __init__(self, parent: Any, *args: Any, **kwargs: Any) -> None:
        self.children: list[HasEnvironment] = []
        if isinstance(parent, HasEnvironment):
            parent.children.append(self)
            parent = parent.__managers
        self.__managers: tuple[Any, ...] = parent
        self.__devices, self.__datasets, self.__arguments, self.__scheduling = parent
        self.build(*args, **kwargs)

    def build(self, *args: Any, **kwargs: Any) -> None:
        """Ask for arguments and devices."""

    def get_argument(
        self, key: str, processor: Any, group: str | None = None, tooltip: str | None = None
    ) -> Any:
        return self.__arguments.get(key, processor, group, tooltip)

    def setattr_argument(self, key: str, *args: Any, **kwargs: Any) -> None:
        setattr(self, key, self.get_argument(key, *args, **kwargs))

    def set_default_scheduling(self, **defaults: Any) -> None:
        self.__scheduling.update(defaults)

    def get_device_db(self) -> dict[str, Any]:
        return self.__devices.get_device_db()

    def get_device(self, key: str) -> Any:
        return self.__devices.get(key)

    def setattr_device(self, key: str) -> None:
        setattr(self, key, self.get_device(key))

    @rpc(flags={"async"})
    def set_dataset(
        self,
        key: str,
        value: Any,
        *,
        broadcast: bool = False,
        persist: bool = False,
        archive: bool = True,
        **metadata: Any,
    ) -> None:
        self.__datasets.set(key, value, metadata, broadcast, persist, archive)

    @rpc(flags={"async"})
    def mutate_dataset(self, key: str, index: int, value: Any) -> None:
        self.__datasets.mutate(key, index, value)

    @rpc(flags={"async"})
    def append_to_dataset(self, key: str, value: Any) -> None:
        self.__datasets.get(key, False).append(value)

    def get_dataset(self, key: str, default: Any = KeyError, archive: bool = True) -> Any:
        try:
            return self.__datasets.get(key, archive)
        except KeyError:
            if default is KeyError:
                raise
            return default


class EnvExperiment(HasEnvironment):
    """An experiment: `prepare`, `run` and `analyze` are called in that order."""

    def prepare(self) -> None:
        for child in self.children:
            if hasattr(child, "prepare"):
                child.prepare()

    def analyze(self) -> None:
        """Work on the results, after the hardware has been given up."""


def is_public_experiment(thing: object) -> bool:
    """Whether a repository scan would list `thing`."""
    is_subclass = isinstance(thing, type) and issubclass(thing, EnvExperiment)
    return is_subclass and thing is not EnvExperiment and thing.__name__[0] != "_"  # type: ignore[attr-defined]
