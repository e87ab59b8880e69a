"""A line is identified, and not just the nearest peak taken."""

import pytest

from sbc_lab.calibration.step import CalibrationFailed
from sbc_lab.calibration.steps.lines import require_one_field
from sbc_lab.lab import Lab, folder
from sbc_lab.virtual.lab import VirtualLab
from sbc_lab.virtual.session import Session

STIFF = {"mode.frequency": "2.23 MHz", "mode.initial_nbar": 5, "virtual.doppler_nbar": 6}


def test_with_the_field_3_percent_high_the_carrier_is_found_and_not_its_sideband(session, is_right):
    truth = {"virtual.line_cooling": "-17.9MHz", "virtual.line_pumping": "-25.1MHz"}
    lab = session(truth).run("LineFrequencies").experiment.lab
    is_right(lab, "line_cooling", -17.9e6, 250)
    assert lab.values["line_pumping"] == pytest.approx(-25.1e6, abs=15e3)


@pytest.mark.parametrize("field", [0.95, pytest.param(1.05, marks=pytest.mark.slow)])
def test_the_lines_are_found_with_the_field_5_percent_off(session, is_right, field):
    truth = {"line_cooling": -17.3531e6 * field, "line_pumping": -24.3086e6 * field}
    settings = {f"virtual.{name}": value for name, value in truth.items()}
    outcome = session(settings | {"virtual.strength_pumping": 0.4472}).run("LineFrequencies")
    is_right(outcome.experiment.lab, "line_cooling", truth["line_cooling"], 250)
    # It has pumped on the line that it had just found: an unpumped ion gives 0.4 at most.
    assert max(outcome.datasets["sbc.line_frequencies.cooling_zoom.excitation"]) > 0.6


@pytest.mark.slow
def test_a_check_notices_a_sideband_in_the_carriers_place(session, knowing):
    knowing(session())
    moved = {
        "virtual.line_cooling": -17.3531e6 + 415.6e3,
        "virtual.line_pumping": -24.3086e6 + 415.6e3,
    }
    with pytest.raises(CalibrationFailed, match=r"cavity has moved.*220\.2\d* MHz|220\.19"):
        session(moved).run("LineFrequencies")


def test_two_lines_that_no_one_field_explains_are_refused():
    lab = Lab(None, folder.EXAMPLE / "calibrations")
    # 1.39962 MHz/G · 6.5 G · (−5/2 · 1.2003340 + 1/2 · 2.00225664), and (−3/2, +1/2) likewise.
    cooling, pumping = -18.1925e6, -25.4880e6
    require_one_field(lab, cooling, pumping)
    with pytest.raises(
        CalibrationFailed, match=r"field is 6\.352 G, and the pumping line 6\.500 G"
    ):
        require_one_field(lab, cooling + 415e3, pumping)
    with pytest.raises(CalibrationFailed, match=r'centre = "220\.5\d* MHz"'):
        require_one_field(lab, cooling + 1e6, pumping + 1e6)  # A double pass halves it.


def test_with_sigma_pumping_the_pumping_line_is_not_needed(tmp_path, is_right):
    folder.create(tmp_path / "surface", "surface")
    running = Session(tmp_path / "surface", {"virtual.strength_pumping": 0.01}, 1)
    lab = running.run("LineFrequencies").experiment.lab
    is_right(lab, "line_cooling", lab.truth.line_cooling, 250)
    assert "line_pumping" not in lab.records


def test_a_729_that_does_nothing_gives_no_mode(session):
    with pytest.raises(CalibrationFailed, match=r"far weaker.*old values are kept"):
        session({"virtual.peak_rabi_729": "1 kHz"}).run("ModeFrequency")


def test_the_stark_shift_is_taken_off_the_mode_frequency(session, knowing, is_right):
    """A beam nearly across the mode needs 45 kHz for its sideband: Ω²/2f is then over 2 kHz."""
    running = session({"laser_729.angle": 84})
    knowing(running)
    is_right(running.run("ModeFrequency").experiment.lab, "mode_frequency", 415.6e3, 500)


def test_a_second_sideband_is_not_recorded_as_the_mode(session):
    with pytest.raises(CalibrationFailed, match=r"sideband round 2[01]0 kHz.*mode\.frequency"):
        session({"virtual.mode_frequency": "207 kHz"}).run("ModeFrequency")


def test_a_first_guess_from_set_is_replaced_by_what_is_calibrated_from_it(session):
    running = session(STIFF | {"virtual.mode_frequency": "2.235 MHz"})
    lab = running.run("ModeFrequency").experiment.lab
    assert lab.apparatus.mode_frequency == pytest.approx(2.235e6, abs=600)
    what_if = VirtualLab(None, lab.folder, {"mode.frequency": "1 MHz"})
    assert what_if.apparatus.mode_frequency == 1e6


@pytest.mark.slow
def test_radial_modes_that_have_both_moved_are_told_apart(tmp_path, knowing, is_right):
    """x is now nearer to y's first guess than to its own."""
    folder.create(tmp_path / "surface", "surface")
    moved = {"virtual.mode_frequency_x": "2.77 MHz", "virtual.mode_frequency_y": "3.05 MHz"}
    running = Session(tmp_path / "surface", moved, 1)
    knowing(running, "mode")
    lab = running.run("ModeFrequency").experiment.lab
    is_right(lab, "mode_frequency_x", 2.77e6, 400)
    is_right(lab, "mode_frequency_y", 3.05e6, 400)


@pytest.mark.slow
def test_a_hot_modes_second_sideband_is_not_taken_for_a_higher_mode(tmp_path, knowing, is_right):
    folder.create(tmp_path / "surface", "surface")
    running = Session(
        tmp_path / "surface", {"virtual.mode_frequency": "1.24 MHz", "virtual.doppler_nbar": 60}, 1
    )
    knowing(running, "mode")
    is_right(running.run("ModeFrequency").experiment.lab, "mode_frequency_x", 2.6113e6, 500)
