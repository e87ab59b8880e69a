"""Other programs' HDF5 files: the obvious datasets are taken, and the rest are listed."""

import json

import h5py
import numpy as np
import pytest

from sbc_lab.analysis.readers.columns import TableOptions, read_tables
from sbc_lab.analysis.readers.table import MAX_ROWS
from sbc_lab.errors import InputError

X, Y, ERROR = [-2e3, 0.0, 1234.0, 4e3], [0.0, 0.5, 0.125, 0.25], [0.01, 0.05, 0.03, 0.04]
ROOT = "datasets/ndscan.rid_7."


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def write(path, datasets, attributes=()):
    with h5py.File(path, "a") as file:
        for key, data in datasets.items():
            file[key] = data
        for key, name, value in attributes:
            file[key].attrs[name] = value


def read(path, kind="peak", **told):
    return read_tables(kind, [path], TableOptions(**told), {})


def ndscan(path, axes=1, **channels):
    parameter = {"fqn": "a.B.shift", "description": "Shift", "spec": {"unit": "kHz", "scale": 1e3}}
    described = {name: {"path": f"ion/{name}", "unit": "", "scale": 1.0} for name in channels}
    described["spread"] = {"path": "ion/spread", "display_hints": {"error_bar_for": "ion/p"}}
    datasets = {f"points.channel_{n}": data for n, data in (channels | {"spread": ERROR}).items()}
    datasets |= {f"points.axis_{k}": X for k in range(axes)}
    datasets |= {"axes": json.dumps([{"param": parameter}] * axes)}
    datasets |= {"channels": json.dumps(described)}
    write(path, {ROOT + key: data for key, data in datasets.items()})


def test_ndscan_gives_its_units_and_its_errors(path):
    ndscan(path, p=Y, counts=[30, 15, 26, 22])
    measurement = read(path)
    (series,) = measurement.series
    assert series.x == pytest.approx(X, rel=1e-12)
    assert (series.y.tolist(), series.error.tolist()) == (Y, ERROR)
    assert (measurement.x_label, measurement.x_unit) == ("Shift", "Hz")
    assert read(path, "dip", columns="shift,counts").series[0].y.tolist() == [30, 15, 26, 22]
    with pytest.raises(InputError, match="'kHz', which does not suit"):
        read(path, "flop")


def test_a_stopped_ndscan_is_fitted_on_its_whole_points(path):
    ndscan(path, p=Y[:-1])
    assert read(path).series[0].y.tolist() == Y[:-1]


def test_a_scan_over_two_axes_is_not_obvious(path):
    ndscan(path, axes=2, p=Y)
    with pytest.raises(InputError, match="not clear"):
        read(path)


@pytest.mark.parametrize(
    ("datasets", "attributes"),
    [
        ({"s/b": X, "s/a": Y, "other/c": Y}, [("s/b", "x-axis", True)]),
        ({"datasets/f": X, "datasets/ion": Y, "datasets/log": [1, 2], "rid": 7}, []),
        ({"datasets/x": X, "datasets/y": Y}, [("datasets/x", "unit", "kHz")]),
        ({"detuning": np.divide(X, 1e3), "excitation": Y, "z": Y}, [("detuning", "units", "kHz")]),
    ],
)
def test_marks_and_names_say_which_datasets_are_meant(path, datasets, attributes):
    write(path, datasets, attributes)
    (series,) = read(path).series
    assert series.x == pytest.approx(X, rel=1e-12) and series.y.tolist() == Y


def test_datasets_that_are_not_obvious_are_listed_and_can_be_chosen(path):
    write(path, {"datasets/a": X, "datasets/b": Y, "datasets/c": ERROR, "archive/b": Y})
    with pytest.raises(InputError, match=r"(?s)--columns X,Y.*2: datasets/a, 4 values"):
        read(path)
    for columns in ("a,datasets/b,c", "2,3,4"):
        assert read(path, columns=columns).series[0].error.tolist() == ERROR
    for columns, message in (("a,b", "several datasets"), ("a,d", "no dataset"), ("a", "x,y")):
        with pytest.raises(InputError, match=message):
            read(path, columns=columns)
    red, blue = read(path, "sidebands", columns=["a,c", "a,3"]).series
    assert (red.y.tolist(), blue.y.tolist()) == (ERROR, Y)


def test_only_the_chosen_datasets_are_read(path):
    write(path, {"detuning": X, "excitation": Y, "short": Y[:3], "square": np.ones((2, 2))})
    with h5py.File(path, "a") as file:
        file.create_dataset("camera", (10**12,), "f8", chunks=(1000,))
        file.create_dataset("outside", (4,), "f8", external=[(str(path) + ".raw", 0, 32)])
        file["elsewhere"] = h5py.ExternalLink("missing.h5", "/data")
    assert read(path, columns="detuning,excitation").series[0].y.tolist() == Y
    refusals = {
        "camera": f"the limit is {MAX_ROWS}",
        "short": "unequal length",
        "square": "not one column",
        "outside": "another file",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            read(path, columns=f"detuning,{name}")
