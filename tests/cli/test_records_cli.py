"""``status``, ``history`` and ``rollback`` on a lab with known records."""

import json
import tempfile
import time

import pytest

from sbc_lab.analysis.record_plot import history_figure
from sbc_lab.lab import Lab
from sbc_lab.lab.quantities import QUANTITIES
from sbc_lab.lab.record_text import show_age
from sbc_lab.lab.records import Entry, RecordStore

MODE = "mode_frequency"


@pytest.fixture
def store(lab_folder):
    return RecordStore(lab_folder / "calibrations" / "records", virtual=True)


@pytest.fixture
def run(cli, lab_folder):
    def run(*args, code=0):
        result = cli(*args, "--lab", str(lab_folder))
        assert result.code == code, result.err
        if code:
            assert result.out == ""
            return result.err
        return json.loads(result.out) if "--json" in args else result.out

    return run


def measure(store, name, value, age=0.0, method="test"):
    depends = {other: record.origin for other, record in store.current().items() if other != name}
    unit, when = QUANTITIES[name].unit, round(time.time()) - age
    return store.append(Entry(name, value, value / 1e4, unit, when, 7, method, {}, depends))[0]


def test_a_new_lab_is_all_guesses_and_stays_untouched(run, lab_folder):
    before = sorted(lab_folder.rglob("*.json*"))
    status = run("status", "--json")
    assert {row["state"] for row in status["values"].values()} == {"guess"}
    assert status["run"].index("LineFrequencies") < status["run"].index("ModeFrequency")
    assert "sbc-lab calibrate" in run("status")
    assert "no record yet" in run("history", MODE)
    assert run("history", MODE, "--json")["records"] == []
    assert "nothing to roll back" in run("rollback", MODE, code=2)
    assert sorted(lab_folder.rglob("*.json*")) == before


def test_status_gives_age_and_drift_and_ignores_checks_and_rejected_values(run, store):
    old = measure(store, MODE, 415e3, age=9000)
    new = measure(store, MODE, 415.3e3, age=5400)
    max_age = ["--set", "calibration.max_age.mode=1h"]
    row = run("status", "--json", *max_age)["values"][MODE]
    assert (row["value"], row["state"]) == (415.3e3, "old")
    assert 5399 < row["age"] <= time.time() - new.time + 1
    assert "+300 Hz in 60 min" in run("status")

    measure(store, MODE, 999e3)
    run("rollback", MODE)
    store.confirm(MODE, time.time(), 8, {})
    status = run("status", "--json", *max_age)
    assert status["values"][MODE]["drift"] == {"change": 300, "seconds": new.time - old.time}
    assert status["values"][MODE]["state"] == "fresh"
    assert "ModeFrequency" not in status["run"]


def test_rollback_names_what_it_makes_stale(run, store):
    for name in QUANTITIES:
        for value in (415e3, 416e3) if name == MODE else (0.5,):
            measure(store, name, value)
    assert "Everything is fresh" in run("status")
    result = run("rollback", MODE, "--json")
    assert (result["restored"]["value"], result["replaced"]["value"]) == (415e3, 416e3)
    assert "peak_rabi_729" in result["stale"] and "line_cooling" not in result["stale"]
    assert "CarrierFlop" in run("status", "--json")["run"]
    assert "no earlier value" in run("rollback", MODE, code=2)
    assert [record.value for record in store.history(MODE)] == [415e3, 416e3, 415e3]


def test_rollback_says_what_was_measured_along_with_it(run, store):
    for name, value in (("resonance_854", 2e8), ("alpha_854", 6e8), ("alpha_854", 7e8)):
        measure(store, name, value)
    text = run("rollback", "alpha_854")
    assert "alpha_854 is 600 MHz/√W" in text and "not changed: resonance_854" in text


def test_history_lists_and_plots(run, store, tmp_path, monkeypatch):
    for step in range(25):
        measure(store, MODE, 400e3 + 1e3 * step, age=100 - step, method="[red]as typed")
    result = run("history", MODE, "--last", "2", "--json")
    assert ([r["value"] for r in result["records"]], result["plot"]) == ([423e3, 424e3], None)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    text = run("history", MODE)
    assert "20 of 25" in text and "[red]as typed" in text
    assert "405 kHz" in text and "404 kHz" not in text
    [plot] = tmp_path.glob("*.png")
    assert str(plot) in text and plot.read_bytes().startswith(b"\x89PNG")
    run("history", MODE, "--last", "1", "--json", "--plot", str(tmp_path / "new" / "one.svg"))
    assert "<svg" in (tmp_path / "new" / "one.svg").read_text("utf-8")


def test_the_plot_shows_each_kind_of_record_against_the_current_value(store):
    measure(store, MODE, 415e3, age=600)
    measure(store, MODE, 416e3, age=300)
    store.rollback(MODE, time.time())
    [axes] = history_figure(store.history(MODE)).axes
    drawn = {bars.get_label(): list(bars.lines[0].get_ydata()) for bars in axes.containers}
    assert drawn == {"measured": [0, 1e3], "rollback": [0]}
    assert axes.get_ylabel() == "Difference from 415 kHz"


def test_bad_input_is_named(run, store, tmp_path):
    assert "no record to plot" in run("history", MODE, "--plot", str(tmp_path / "a.png"), code=2)
    measure(store, MODE, 415e3)
    for command in ("history", "rollback"):
        assert f"Did you mean {MODE}?" in run(command, "mode_freq", code=2)
    assert "must be a file ending" in run("history", MODE, "--plot", "a.txt", code=2)
    path = store.folder / "000001.jsonl"
    assert "cannot be written" in run("history", MODE, "--plot", str(path / "a.svg"), code=2)
    path.write_bytes(path.read_bytes()[:-20])
    for args in (["status"], ["history", MODE], ["rollback", MODE]):
        assert "000001.jsonl: is corrupt at line 2" in run(*args, code=2)


def test_ages_are_shown_in_a_unit_that_suits_them():
    shown = [show_age(age) for age in (None, 0.2, 119, 120, 7200, 3 * 86400)]
    assert shown == ["-", "0 s", "119 s", "2 min", "2.0 h", "3.0 d"]


def test_the_detection_time_and_its_threshold_roll_back_together(run, store):
    for threshold, seconds in ((5, 300e-6), (14, 1.2e-3)):
        measure(store, "detection_threshold", threshold)
        measure(store, "detection_time", seconds)
    assert "not changed" not in run("rollback", "detection_time")
    assert [record.value for record in store.current().values()] == [5, 300e-6]


def test_status_gives_a_partners_mass_from_both_modes(run, store):
    pair = "--set", "partner.mass=50"
    assert run("status", "--json")["partner_mass"] is None
    assert "has not measured both modes" in run("status", *pair)
    # ω±² = ω₁² (1 + μ ± √(1 − μ + μ²)) / μ, for μ = 1.4 and 415 kHz.
    for name, sign in ((MODE, -1), (f"{MODE}_stretch", 1)):
        frequency = 415e3 * ((2.4 + sign * 1.56**0.5) / 1.4) ** 0.5
        guess = Lab(None, store.folder.parents[1], {"partner.mass": 50}).override(name)
        store.append(Entry(name, frequency, 100.0, "Hz", time.time(), 1, "test", guess))
    mass = run("status", "--json", *pair)["partner_mass"]
    assert mass["value"] == pytest.approx(1.4 * 39.962, abs=0.01)
    assert 0.05 < mass["error"] < 0.2
    assert "The partner's mass is 55.9" in run("status", *pair)
