"""What the applets make of their datasets, without Qt."""

import json

import numpy as np
import pytest

from sbc_lab.analysis.applets.datasets import Calibration, Calibrations, Plot, Series, read_json
from sbc_lab.errors import InputError

SERIES = Series(x="x", y="y", error="error", fit_x="fit_x", fit_y="fit_y")


@pytest.mark.parametrize("seed", range(5))
def test_exactly_the_measured_points_are_drawn_each_with_its_own_error(seed):
    generator = np.random.default_rng(seed)
    arrays = generator.normal(size=(3, 40))
    arrays[generator.random(arrays.shape) < 0.3] = generator.choice([np.nan, np.inf])
    trace = SERIES.trace(dict(zip(("x", "y", "error"), arrays, strict=True)))
    wanted = [point for point in arrays.T if np.isfinite(point[:2]).all()]
    np.testing.assert_array_equal(np.column_stack([trace.x, trace.y, trace.error]), wanted)


def test_arrays_that_are_absent_empty_or_not_yet_resized_are_left_out():
    trace = SERIES.trace({"x": [1, 2], "y": [3, 4], "error": [1], "fit_x": [1, 2], "fit_y": []})
    assert (list(trace.y), list(np.isnan(trace.error)), len(trace.fit_x)) == ([3, 4], [True] * 2, 0)
    assert len(SERIES.trace({"x": [1, 2, 3], "y": [3, 4]}).x) == len(SERIES.trace({}).x) == 0


def test_the_fit_is_drawn_from_left_to_right():
    trace = SERIES.trace({"fit_x": [3, 1, np.nan, 2], "fit_y": [9, 1, 0, 4]})
    assert (list(trace.fit_x), list(trace.fit_y)) == ([1, 2, 3], [1, 4, 9])


@pytest.mark.parametrize("value", ["text", 3.0, [[1, 2]], [[1], [2, 3]], {"a": 1}])
def test_what_is_not_an_array_is_named(value):
    with pytest.raises(InputError, match="dataset fit_y must be a list of numbers"):
        SERIES.trace({"fit_y": value})


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (None, "Waiting for the dataset p.plot"),
        (3, "p.plot must be a JSON string"),
        ("{", "p.plot cannot be shown"),
        (json.dumps({"series": [{"x": "p.x"}]}), "series.0.y"),
    ],
)
def test_a_bad_description_is_named(value, words):
    with pytest.raises(InputError, match=words):
        read_json(Plot, {"p.plot": value}, "p.plot")


@pytest.mark.parametrize(
    ("age", "max_age", "state", "now", "expected"),
    [
        (50, 60, "fresh", 1010, (60, "fresh")),
        (50, 60, "fresh", 1011, (61, "old")),
        (50, None, "fresh", 9000, (8050, "fresh")),
        (50, 60, "stale", 1011, (61, "stale")),
        (None, 60, "guess", 9000, (None, "guess")),
        (50, 60, "fresh", 900, (50, "fresh")),
    ],
)
def test_rows_age(age, max_age, state, now, expected):
    row = Calibration(name="a", value=1, error=0, unit="", age=age, max_age=max_age, state=state)
    [later] = Calibrations(wall_time=1000, rows=[row]).at(now)
    assert (later.age, later.state) == expected
