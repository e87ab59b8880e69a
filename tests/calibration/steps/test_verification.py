"""Whether the ion is cold and whether the model agrees are two questions."""

import pytest

from sbc_lab.calibration.step import CalibrationFailed
from sbc_lab.calibration.steps.verification import Sidebands


def judged(measured, predicted, heated=0.0):
    both = [dict(zip(("red", "blue"), pair, strict=True)) for pair in (measured, predicted)]
    return Sidebands("axial", *both, 1000, heated).judge()


def test_a_cold_ion_passes_and_is_only_warned_of_if_it_was_not_predicted():
    assert judged((0.02, 0.95), (0.015, 0.96)) == ""
    assert "is cold, but poorly predicted" in judged((0.03, 0.6), (0.015, 0.96))
    assert "is cold, but poorly predicted" in judged((0.02, 0.95), (0.1, 0.96))


def test_a_warm_ion_passes_only_if_the_calibrations_expect_it():
    warm = (0.25, 0.75)  # n̄ = 0.5
    assert "as the calibrations expect" in judged(warm, warm)
    assert judged(warm, warm, heated=0.35) == ""  # It was cold when the cooling ended.
    with pytest.raises(CalibrationFailed, match=r"not cold.*0\.250 where 0\.015.*Diagnose"):
        judged(warm, (0.015, 0.96))


@pytest.mark.parametrize("measured", [(0.45, 0.6), (0.0, 0.0)])
def test_a_hot_ion_fails_even_if_predicted_and_so_does_no_signal(measured):
    with pytest.raises(CalibrationFailed, match="not cold"):
        judged(measured, measured)


def test_the_papers_10_khz_laser_leaves_a_cold_ion_and_a_warning(session, knowing, warnings):
    knowing(session())
    outcome = session({"virtual.linewidth_729": "10 kHz"}).run("Verification")
    assert outcome.datasets["sbc.verification.cold"]
    assert not outcome.datasets["sbc.verification.agrees"]
    assert "is cold, but poorly predicted" in warnings()
    assert "heating" not in warnings()


def test_a_hot_ion_keeps_the_old_record_and_schedule(session, knowing):
    lab = knowing(session())
    with pytest.raises(CalibrationFailed, match=r"not cold.*Diagnose.*old values are kept"):
        session({"virtual.heating_rate": 3000}).run("Verification", {"shots": 150})
    assert lab.store.current() == lab.records
    assert not (lab.folder / "schedules/optimised").exists()


def test_heating_on_the_way_to_the_probe_does_not_make_the_cooling_warm(session, knowing):
    late = session({"shutter.close_delay": "3 ms", "mode.heating_rate": 150})
    knowing(late)
    quality = late.run("Verification").experiment.lab.records["cooled_excitation"].quality
    assert quality["red"] / (quality["blue"] - quality["red"]) > 0.35
    assert quality["cold"] and quality["agrees"]
