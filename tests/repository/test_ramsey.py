import math

import pytest

import sim
from sbc_lab.errors import InputError

LINE = float(sim.zeeman_shift(6.2, -0.5, -2.5))
COOLED = {"method": "file", "schedule": "published_continuous.toml"}


@pytest.mark.parametrize(
    ("offset", "optics"),
    [(1e3, {}), (-1e3, {"laser_729.passes": 1, "laser_729.sign": -1})],
)
def test_ramsey_finds_a_planted_offset_and_the_lasers_coherence_time(session, offset, optics):
    lab = session({"virtual.line_cooling": LINE + offset} | optics)
    datasets = lab.run("Ramsey", COOLED).datasets
    assert datasets["sbc.ramsey.line_offset"] == pytest.approx(offset, abs=200)
    assert datasets["sbc.ramsey.line_offset_error"] < 70
    assert datasets["sbc.ramsey.coherence_time"] == pytest.approx(1 / (math.pi * 1e3), rel=0.2)
    assert datasets["sbc.ramsey.summary"].startswith("line_offset = ")


def test_fringes_that_do_not_fade_give_a_bound(session):
    lab = session({"virtual.line_cooling": LINE, "virtual.linewidth_729": 0})
    datasets = lab.run("Ramsey", COOLED | {"points": 12, "max_wait": "100us"}).datasets
    assert math.isnan(datasets["sbc.ramsey.coherence_time"])
    assert datasets["sbc.ramsey.coherence_time_low"] > 200e-6


def test_more_fringes_than_the_points_can_show_are_refused(session):
    with pytest.raises(InputError, match="fringes: 9 points show at most 3"):
        session().run("Ramsey", COOLED | {"points": 9, "fringes": 4})
