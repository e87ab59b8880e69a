"""The fits that an ARTIQ result file asks for in its ``sbc.fits`` dataset."""

import inspect
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
import pydantic

from sbc_lab.analysis.axes import AXES, read_unit
from sbc_lab.analysis.fits import KINDS, Series
from sbc_lab.analysis.fits.data import Array
from sbc_lab.analysis.measurement import Measurement
from sbc_lab.errors import InputError, did_you_mean

KEY = "sbc.fits"
MAX_VALUES = 20_000_000


class _SeriesEntry(pydantic.BaseModel):
    label: str = ""
    x: str | None = None
    y: str | None = None
    shots: pydantic.PositiveInt | None = None
    error: str | None = None
    counts: str | None = None


class _Options(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    eta: float | None = None
    order: int | list[int] | None = None
    rabi: float | None = None
    usual_rabi: pydantic.PositiveFloat | None = None
    levels: int | None = None
    floor: float | list[float] | None = None
    extra: float | None = None
    waits: list[float] | None = None


class _FitEntry(pydantic.BaseModel):
    name: str
    kind: str
    series: list[_SeriesEntry] = pydantic.Field(min_length=1)
    options: _Options = _Options()
    x_label: str = ""
    x_unit: str = ""
    y_label: str = ""


class _Index(pydantic.BaseModel):
    version: Literal[1]
    fits: list[_FitEntry]


def is_result_file(path: Path) -> bool:
    """Whether `path` is HDF5, by its name or its content."""
    try:
        return path.suffix.lower() in (".h5", ".hdf5") or bool(h5py.is_hdf5(path))
    except OSError:
        return False


def read_result(path: Path, kind: str | None = None) -> list[Measurement]:
    """Every measurement that the file describes, or those of one `kind`."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        with h5py.File(path, "r") as file:
            entries = _read_index(file)
            wanted = [entry for entry in entries if kind in (None, entry.kind)]
            if not wanted:
                kinds = ", ".join(sorted({entry.kind for entry in entries})) or "none"
                raise InputError(f"describes no {kind or 'such'} fit. It has: {kinds}.")
            return [_measurement(file, entry) for entry in wanted]
    except OSError as error:
        raise InputError(f"{path}: cannot be read as HDF5 ({error}).") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_index(file: h5py.File) -> list[_FitEntry]:
    dataset = file.get(f"datasets/{KEY}")
    if not isinstance(dataset, h5py.Dataset) or dataset.shape != ():
        raise InputError(
            f"has no dataset {KEY}, so nothing says what to fit. "
            "Export x and y to a text table and fit that."
        )
    try:
        return _Index.model_validate_json(dataset[()]).fits
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, (KEY, *first["loc"])))
        raise InputError(f"{place}: {first['msg']}. Is it from a newer sbc-lab?") from None


def _array(file: h5py.File, key: str | None) -> Array:
    dataset = file.get(f"datasets/{key}") if key else None
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
        raise InputError(f"{KEY} needs a dataset of numbers, and {key!r} is not one.")
    if not 0 <= (dataset.size or 0) <= MAX_VALUES:
        raise InputError(f"the dataset {key!r} is larger than the limit of {MAX_VALUES} values.")
    return np.asarray(dataset[()], dtype=float).ravel()


def _measurement(file: h5py.File, entry: _FitEntry) -> Measurement:
    if entry.kind == "threshold":
        counts = np.concatenate([_array(file, one.counts) for one in entry.series])
        return Measurement(
            entry.name, entry.kind, labels=("",), counts=counts,
            x_label="Photon counts", y_label="Share of shots",
        )  # fmt: skip
    if entry.kind not in KINDS:
        raise InputError(f"{entry.kind!r} is not a kind of fit. {did_you_mean(entry.kind, KINDS)}")
    series = tuple(
        Series(
            _array(file, one.x),
            _array(file, one.y),
            one.shots,
            None if one.error is None else _array(file, one.error),
        )
        for one in entry.series
    )
    options = entry.options.model_dump(exclude_none=True)
    try:
        inspect.signature(KINDS[entry.kind]).bind(*series, **options)
    except TypeError as error:
        raise InputError(f"the {entry.kind} fit {entry.name!r} is malformed: {error}.") from None
    unit = read_unit(entry.x_unit)
    return Measurement(
        name=entry.name,
        kind=entry.kind,
        series=series,
        labels=tuple(one.label for one in entry.series),
        options=options,
        x_label=entry.x_label,
        x_unit=unit[1] if unit else entry.x_unit,
        y_label=entry.y_label,
        y_unit=AXES[entry.kind][1].unit,
    )
