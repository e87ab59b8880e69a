"""Columns from any HDF5 file: ARTIQ's results, ndscan's, or another control program's.

The choice is made from names, shapes and attributes alone. Only the chosen datasets are read.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sbc_lab.analysis.axes import ERRORS, Axis, read_unit
from sbc_lab.analysis.fits.data import Array
from sbc_lab.analysis.readers.table import MAX_ROWS, Column
from sbc_lab.errors import InputError
from sbc_lab.units import printable

MAX_VALUES = 20_000_000
MAX_OBJECTS = 20_000
MAX_TEXT = 2_000_000
_MAX_LISTED = 30
_NDSCAN_POINTS = re.compile(r"(?P<root>.*)points\.(?:axis_(?P<axis>\d+)|channel_(?P<channel>.+))")


@dataclass(frozen=True)
class DatasetColumn(Column):
    """A dataset, in the form of a table's column."""

    key: str = ""
    label: str = ""
    """What ndscan calls it; empty in other files."""

    @property
    def name(self) -> str:
        return f"the dataset {self.key!r}"

    def place(self, row: int) -> str:
        return f"{self.path}, {self.name}, value {row + 1}"


@dataclass(frozen=True)
class _Entry:
    """What a file says about one dataset of numbers. Its values over `scale` are in `unit`."""

    key: str
    shape: tuple[int, ...]
    short: str
    group: str
    unit: str = ""
    scale: float = 1.0
    is_x: bool = False
    error_of: str = ""
    label: str = ""


def is_hdf5(path: Path) -> bool:
    """Whether `path` is HDF5, by its name or its content."""
    try:
        return path.suffix.lower() in (".h5", ".hdf5") or bool(h5py.is_hdf5(path))
    except OSError:
        return False


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """The file, for reading. Any complaint about it gains its name."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: cannot be read as HDF5 ({error}).") from None


def read_numbers(dataset: h5py.Dataset, limit: int = MAX_VALUES) -> Array:
    """All the values of a dataset in one row, unless it is too large."""
    if (size := dataset.size or 0) > limit:
        raise InputError(f"{dataset.name!r} has {size} values, and the limit is {limit}.")
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name!r} keeps its values in another file. Fit that one.")
    return np.asarray(dataset[()] if size else [], dtype=float).ravel()


def read_columns(path: Path, axes: tuple[Axis, Axis], names: Sequence[str] | None) -> list[Column]:
    """x, y and perhaps the errors: the datasets of these `names`, or else the obvious ones."""
    with opened(path) as file:
        entries = _entries(file)
        chosen = [_named(entries, name) for name in names] if names else _obvious(entries, axes)
        if not chosen:
            how = "--columns X,Y or --columns X,Y,ERROR"
            raise InputError(_listing(entries, f"it is not clear what to fit. Choose with {how}"))
        for entry in chosen:
            if max(entry.shape) != np.prod(entry.shape):
                raise InputError(f"{entry.key!r} has the shape {entry.shape}, not one column.")
        arrays = [read_numbers(file[entry.key], MAX_ROWS) for entry in chosen]
        sizes = list(map(len, arrays))
        # ndscan appends to one dataset after another, so a stopped scan may leave one short.
        if max(sizes) - min(sizes) > all(entry.label for entry in chosen):
            found = ", ".join(f"{e.short!r} has {n}" for e, n in zip(chosen, sizes, strict=True))
            raise InputError(f"the datasets are of unequal length: {found}.")
    lines = tuple(range(1, min(sizes) + 1))
    return [
        DatasetColumn(
            path=path,
            position=position,
            heading=f"{entry.short} ({entry.unit})" if entry.unit else entry.short,
            lines=lines,
            texts=tuple(f"{value:.17e}" for value in array[: len(lines)] / entry.scale),
            decimal=".",
            key=entry.key,
            label=entry.label,
        )
        for position, (entry, array) in enumerate(zip(chosen, arrays, strict=True), start=1)
    ]


def read_counts(path: Path, names: Sequence[str] | None) -> list[Array]:
    """The datasets of these `names`, or else the one that is called counts, in any shape."""
    with opened(path) as file:
        entries = _entries(file)
        chosen = [_named(entries, name) for name in names or ()]
        if not chosen:
            chosen = [e for e in entries if re.search("count|photon", e.short, re.I)] or entries
            # Counts beside another dataset of their length may be the bins of a histogram.
            bins = chosen and len(entries) == 2 and entries[0].shape == entries[1].shape
            if len(chosen) != 1 or bins:
                how = "--columns COUNTS, or --columns COUNTS,SHOTS for a histogram"
                raise InputError(_listing(entries, f"the counts are not clear. Choose with {how}"))
        return [read_numbers(file[entry.key]) for entry in chosen]


def _entries(file: h5py.File) -> list[_Entry]:
    entries: list[_Entry] = []
    seen = 0

    def visit(key: str, item: object) -> None:
        nonlocal seen
        if (seen := seen + 1) > MAX_OBJECTS:
            raise InputError(f"has more than the limit of {MAX_OBJECTS} groups and datasets.")
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and (item.size or 0) > 1:
            entries.append(_describe(file, key, item))

    file.visititems(visit)
    return entries


def _describe(file: h5py.File, key: str, dataset: h5py.Dataset) -> _Entry:
    group, _, short = key.rpartition("/")
    attributes = {name.lower().replace("_", "-"): name for name in dataset.attrs}

    def attribute(*names: str) -> Any:
        found = [dataset.attrs[attributes[name]] for name in names if name in attributes]
        value = np.ravel(found[0])[0] if found and np.size(found[0]) == 1 else None
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    entry = _Entry(key, dataset.shape, printable(short), group)
    entry = replace(entry, is_x=attribute("x-axis") not in (None, False, "False", "false"))
    unit = str(attribute("unit", "units") or "")
    # ARTIQ stores SI values, and its unit only says how to show them.
    in_artiq = group in ("datasets", "archive")
    entry = _with_unit(entry, unit, attribute("scale") if in_artiq else 1.0)
    if match := _NDSCAN_POINTS.fullmatch(key):
        try:
            return _from_ndscan(file, entry, match)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError):
            pass  # Without its description, a scan's datasets are like any others.
    return entry


def _with_unit(entry: _Entry, unit: str, scale: object) -> _Entry:
    known = read_unit(unit)
    if known is None:
        return entry
    given = isinstance(scale, int | float | np.number) and 0 < abs(float(scale)) < np.inf
    return replace(entry, unit=unit, scale=float(str(scale)) if given else known[0])


def _from_ndscan(file: h5py.File, entry: _Entry, match: re.Match[str]) -> _Entry:
    described = file[match["root"] + ("channels" if match["channel"] else "axes")]
    if described.shape != () or len(text := described[()]) > MAX_TEXT:
        raise ValueError
    schema = json.loads(text)
    if match["channel"]:
        about = spec = schema[match["channel"]]
        short, hint = match["channel"], about.get("display_hints", {}).get("error_bar_for")
        owner = [name for name, other in schema.items() if hint and other.get("path") == hint]
        entry = replace(entry, error_of=printable(owner[0] if owner else hint or ""))
    else:
        about = schema[int(match["axis"])]["param"]
        short, spec = about["fqn"].rpartition(".")[2], about.get("spec", {})
    entry = _with_unit(entry, spec.get("unit") or "", spec.get("scale"))
    label = printable(about.get("description") or short)
    return replace(
        entry, short=printable(short), group=match["root"], is_x=not match["channel"], label=label
    )


def _obvious(entries: list[_Entry], axes: tuple[Axis, Axis]) -> list[_Entry]:
    """The one x, y and error that the file's marks or its names leave; else nothing."""
    columns = [entry for entry in entries if len(entry.shape) == 1]
    errors = [e for e in columns if e.error_of or re.search(ERRORS, e.short.lower())]
    rest = [entry for entry in columns if entry not in errors]

    def called(axis: Axis, among: list[_Entry]) -> list[_Entry]:
        words = {e: e.short.lower().rpartition(".")[2] for e in among}
        return [
            e for e in among if words[e] == "xy"[axis is axes[1]] or re.search(axis.names, words[e])
        ]

    xs = [entry for entry in rest if entry.is_x] or called(axes[0], rest)
    if len(xs) != 1:
        return []
    (x,) = xs
    slack = bool(x.label)
    beside = [e for e in columns if e.group == x.group and abs(e.shape[0] - x.shape[0]) <= slack]
    ys = [entry for entry in beside if entry in rest and entry != x]
    if len(ys) > 1:
        ys = called(axes[1], ys)
    if len(ys) != 1:
        return []
    (y,) = ys
    bars = [entry for entry in beside if entry in errors]
    # An error that names no owner is taken only if there is nothing else it could belong to.
    own = [e for e in bars if e.error_of == y.short or (not e.error_of and y.short in e.short)]
    lone = bars if len(beside) == 3 and not any(entry.error_of for entry in bars) else []
    return [x, y, *(own or lone)] if len(own) < 2 else []


def _named(entries: list[_Entry], name: str) -> _Entry:
    """The dataset of that number in the listing, that path, or the end of a path."""
    word = name.strip("/").lower()
    found = [e for k, e in enumerate(entries, start=1) if word in (str(k), e.key.lower())]
    found = found or [entry for entry in entries if word == entry.short.lower()]
    found = found or [e for e in entries if e.key.lower().endswith((f"/{word}", f".{word}"))]
    if len(found) != 1:
        problem = "several datasets are" if found else "no dataset is"
        raise InputError(_listing(entries, f"{problem} called {name!r}. Give --columns"))
    return found[0]


def _listing(entries: list[_Entry], problem: str) -> str:
    if not entries:
        return "has no dataset with more than one number, so there is nothing to fit."
    lines = [f"{problem}, by number or name:"]
    for number, entry in enumerate(entries[:_MAX_LISTED], start=1):
        known_as = f" ({entry.short})" if entry.label else ""
        size = " × ".join(map(str, entry.shape))
        lines.append(f"  {number}: {printable(entry.key)}{known_as}, {size} values")
    lines += [f"  and {len(entries) - _MAX_LISTED} more"] * (len(entries) > _MAX_LISTED)
    return "\n".join(lines)
