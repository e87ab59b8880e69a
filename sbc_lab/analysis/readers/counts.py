"""Photon counts for a threshold: one count a shot, or a histogram of them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sbc_lab.analysis.fits.data import Array
from sbc_lab.analysis.measurement import Measurement
from sbc_lab.analysis.readers import hdf5
from sbc_lab.analysis.readers.columns import TableOptions, named_column
from sbc_lab.analysis.readers.table import Column, read_table
from sbc_lab.errors import InputError

_COUNTS = r"count|photon|pmt|\bbins?\b"
_SHOT_NUMBERS = r"#|i|idx|index|no\.?|row|shot|shot[ _]?(no\.?|number|index)|rep\w*|unnamed: 0"


def read_counts(paths: Sequence[Path], told: TableOptions) -> Measurement:
    """The shots of all these files together."""
    counts, notes = [], []
    for path, names in told.sources(paths):
        if names and len(names) > 2:
            raise InputError("--columns takes COUNTS, or COUNTS,SHOTS for a histogram.")
        if hdf5.is_hdf5(path):
            arrays = hdf5.read_counts(path, names)
            histogram = len(arrays) == 2
        else:
            columns = read_table(path, told.decimal, told.block, least=1)
            columns, histogram = _choose(columns, names)
            arrays = [np.array([cell.value for cell in column.cells()]) for column in columns]
        if histogram:
            arrays = [_shots_of(path, arrays[0], each, told.shots) for each in arrays[1:]]
        shots = np.concatenate(arrays)
        shots = shots[np.isfinite(shots)]
        if np.any(fraction := shots != np.rint(shots)):
            raise InputError(
                f"{path}: {shots[fraction][0]:g} is not a whole number of photons. "
                "Choose the counts with --columns."
            )
        counts.append(shots)
        notes.append(f"{path.name} is read as {'a histogram' if histogram else 'a count a shot'}.")
    name = ", ".join(path.name for path in paths)
    return Measurement.of_counts(name, np.concatenate(counts), tuple(dict.fromkeys(notes)))


def _choose(columns: list[Column], names: Sequence[str] | None) -> tuple[list[Column], bool]:
    """The columns to use, and whether they are a histogram with its bins first."""
    if names:
        return [named_column(columns, name) for name in names], len(names) == 2
    numeric = [column for column in columns if column.numeric] or columns[:1]
    if numeric[0].heading and re.fullmatch(_SHOT_NUMBERS, numeric[0].heading.lower()):
        numeric = numeric[1:]
    if not numeric:
        raise InputError(f"{columns[0].path}: has the shots' numbers, but no column of counts.")
    if len(numeric) == 1:
        return numeric, False
    called = [column for column in numeric if re.search(_COUNTS, column.heading.lower())]
    first = called[0] if called else numeric[0]
    values = np.array([cell.value for cell in first.cells()])
    # Bins rise in even steps, and start again only where several histograms are joined.
    steps = np.diff(values)
    if len(np.unique(values)) == len(values) or np.mean(np.abs(steps) == 1) > 0.7:
        return [first, *(c for c in numeric if c is not first and any(c.texts))], True
    if len(called) == 1:
        return called, False
    if all(re.search(f"{_COUNTS}|bright|dark", column.heading.lower()) for column in numeric):
        return numeric, False
    raise InputError(
        f"{first.path}: it is not clear which of these are photon counts: "
        f"{', '.join(column.name for column in numeric[:12])}. "
        "Choose with --columns COUNTS, or --columns COUNTS,SHOTS for a histogram."
    )


def _shots_of(path: Path, bins: Array, heights: Array, total: int | None) -> Array:
    """One count for each shot in a histogram. `total` turns shares into shots."""
    if len(bins) != len(heights):
        raise InputError(f"{path}: has {len(bins)} bins for a histogram of {len(heights)} values.")
    if not np.isfinite([bins, heights]).all():
        raise InputError(f"{path}: the histogram has a gap, which would shift its peaks. Fill it.")
    if np.any(heights < 0):
        raise InputError(f"{path}: a histogram cannot hold {heights.min():g} shots.")
    if np.any(heights != np.rint(heights)):
        if total is None:
            raise InputError(f"{path}: the histogram holds shares. Say of how many with --shots N.")
        heights = heights * total / heights.sum()
    if heights.sum() > hdf5.MAX_VALUES:
        raise InputError(f"{path}: has {heights.sum():g} shots; the limit is {hdf5.MAX_VALUES}.")
    steps = np.diff(np.unique(bins))
    if len(steps) > 2 and steps.min() > 1:
        raise InputError(f"{path}: its bins are {steps.min():g} counts wide, and must be one.")
    return np.repeat(bins, np.rint(heights).astype(int))
