"""Checked tables: one place turns what a person wrote into numbers or into one clear message."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from sbc_lab.errors import InputError, did_you_mean
from sbc_lab.files import read_toml
from sbc_lab.units import parse_quantity, show

FORMAT_VERSION = 1


class Table(BaseModel):
    """A TOML table whose keys are all known. A choice among words may be in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        choices = {
            key: {any_case(str(word)): word for word in get_args(field.annotation)}
            for key, field in cls.model_fields.items()
            if get_origin(field.annotation) is Literal
        }
        return {k: choices.get(k, {}).get(any_case(str(v)), v) for k, v in given.items()}


T = TypeVar("T", bound=Table)


def bounded(value: object, unit: str, low: float, high: float, smallest: float = 0.0) -> float:
    """A quantity from `low` to `high`; closer to zero than `smallest` is a forgotten prefix."""
    number = parse_quantity(value, unit)
    if not low <= number <= high:
        raise InputError(
            f"{show(number, unit)} is outside {show(low, unit)} to {show(high, unit)}"
            + (f". Check the unit: a bare number is in {unit}, m is milli, M mega" if unit else "")
        )
    if 0 < abs(number) < smallest:
        raise InputError(
            f"{show(number, unit)} is too small to be meant. Write 0, or at least "
            f"{show(smallest, unit)} with its unit"
        )
    return number


def quantity(unit: str, low: float, high: float, smallest: float = 0.0) -> BeforeValidator:
    """Marks a field as a `bounded` quantity."""
    return BeforeValidator(partial(bounded, unit=unit, low=low, high=high, smallest=smallest))


def _whole(value: object, low: int, high: int) -> int:
    number = parse_quantity(value, "")
    if not (number.is_integer() and low <= number <= high):
        raise InputError(f"{value} is not a whole number from {low} to {high}")
    return int(number)


def whole(low: int, high: int) -> BeforeValidator:
    """Marks a field as a whole number from `low` to `high`."""
    return BeforeValidator(partial(_whole, low=low, high=high))


def any_case(value: object) -> object:
    """A choice as the tables spell it: text in lower case, without spaces round it."""
    return value.strip().lower() if isinstance(value, str) else value


def read_versioned(path: Path) -> dict[str, Any]:
    """The tables of one of our TOML files. One without a version is of version 1."""
    data = read_toml(path)
    version = data.pop("version", FORMAT_VERSION)
    if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise InputError(
            f"{path}: version: {version!r} is not the format version {FORMAT_VERSION} that this "
            "release reads. If a newer sbc-lab wrote the file, upgrade."
        )
    return data


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """``KEY=VALUE`` pairs. A value is TOML where it parses as that, and text otherwise."""
    parsed: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{setting!r} must be KEY=VALUE, as in mode.frequency=415kHz.")
        try:
            parsed[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            parsed[key.strip()] = text.strip()
    return parsed


def validate(
    table: type[T],
    data: Mapping[str, Any],
    source: str,
    overrides: Mapping[str, Any] | None = None,
    prefix: str = "",
) -> T:
    """Build `table` from `data` with the dotted `overrides` laid over it.

    `prefix` stands before an override's key on the command line.
    """
    merged, overrides = deepcopy(dict(data)), overrides or {}
    for key, value in overrides.items():
        if key not in _keys(table, key):
            known = [prefix + name for name in _keys(table, key)]
            raise InputError(
                f"--set {prefix}{key}: unknown key. {did_you_mean(prefix + key, known)}"
            )
        *parents, last = key.split(".")
        place = merged
        for parent in parents:
            place = place.setdefault(parent, {})
            if not isinstance(place, dict):
                raise InputError(f"{source}: {parent}: must be a table, written [{parent}].")
        place[last] = value
    try:
        return table.model_validate(merged)
    except ValidationError as failure:
        # A misspelt key is also a missing one; the misspelling is the cause.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        if error["type"] == "extra_forbidden":
            depth = key.count(".")
            known = [*_keys(table, key), *table.model_fields]
            near = [name for name in known if name.count(".") >= depth]
            problem = f"unknown key. {did_you_mean(key, near)}"
        elif error["type"] == "missing":
            problem = "is missing. Add it."
        elif error["type"] in ("model_type", "dict_type"):
            problem = f"must be a table, written [{key}]."
        else:
            problem = error["msg"].removeprefix("Value error, ").rstrip(".") + "."
        where = f"--set {prefix}{key}" if key in overrides else f"{source}: {key}".rstrip(": ")
        raise InputError(f"{where}: {problem}") from None


def _keys(table: type[Table], asked: str = "") -> Iterator[str]:
    """Every dotted key. Where the user names the tables, as in [modes.x], they are as `asked`."""
    for name, field in table.model_fields.items():
        inner = get_args(field.annotation)[-1] if get_origin(field.annotation) is dict else None
        if isinstance(inner, type) and issubclass(inner, Table):
            entry = asked.split(".")[1] if asked.count(".") > 1 else "NAME"
            yield from (f"{name}.{entry}.{key}" for key in _keys(inner))
        elif isinstance(field.default, Table):
            yield from (f"{name}.{key}" for key in _keys(type(field.default)))
        else:
            yield name
