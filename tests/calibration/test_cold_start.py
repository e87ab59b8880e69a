"""Every step in turn, on a new lab. benchmarks/calibration.py does this for forty."""

import pytest

from benchmarks.calibration import P0_GOAL, cold_start, rough_lab


@pytest.mark.slow
@pytest.mark.parametrize(("rough", "lab_seconds"), [(False, 250), (True, 600)])
def test_a_cold_start_finds_the_true_values_in_time(rough, lab_seconds):
    run = cold_start(rough_lab(100) if rough else {}, 1)
    assert run.failures == []
    assert len({miss.record.name for miss in run.misses}) == 17
    assert [miss for miss in run.misses if abs(miss.pull) > 4] == []
    assert run.lost < P0_GOAL
    assert run.lab_seconds < lab_seconds
