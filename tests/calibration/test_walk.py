import json
import math
import shutil
import time

import numpy as np
import pytest
from artiq.experiment import TerminationRequested

from benchmarks.calibration import GOALS, cold_start
from sbc_lab.analysis.fits import Value
from sbc_lab.calibration import walk
from sbc_lab.calibration.step import CalibrationFailed, Measured
from sbc_lab.calibration.steps.mode import ModeFrequency
from sbc_lab.errors import LabError
from sbc_lab.lab import Lab, folder, graph
from sbc_lab.lab.records import Entry
from sbc_lab.schedules import read_schedule
from sbc_lab.virtual.cores.interpreted.drivers.other import PowerMeter
from sbc_lab.virtual.lab import VirtualLab
from sbc_lab.virtual.session import Session

ONCE = {"repeat": False}


@pytest.mark.parametrize("seed", [0, 1])
def test_a_cold_start_finds_the_hidden_values(seed):
    misses, lab_seconds = cold_start(seed)
    assert lab_seconds < 600
    for name, (miss, error) in misses.items():
        assert abs(miss) < GOALS[name][1], name
        assert abs(miss) < 3.5 * error, name


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    root = tmp_path_factory.mktemp("calibrated")
    folder.create(root)
    Session(root, {"calibration.max_age.lines": "1 h"}, 1).run("Recalibrate", ONCE)
    return root


@pytest.fixture
def lab(calibrated, lab_folder):
    shutil.copytree(calibrated / "calibrations", lab_folder / "calibrations", dirs_exist_ok=True)
    return VirtualLab(None, lab_folder / "calibrations")


def steps(session):
    done = json.loads(session.run("Recalibrate", ONCE).datasets["sbc.recalibrate.steps"])
    return {step: outcome for step, outcome in done.items() if outcome != "fresh"}


def test_fresh_is_skipped_old_is_checked_and_a_change_reaches_its_dependants(lab, session):
    assert steps(session()) == {}
    lab.idle(1900)
    assert steps(session()) == {"lines": "confirmed", "mode": "confirmed"}
    before = read_schedule(lab.folder / "schedules/optimised/virtual.toml")
    lab.idle(1900)
    done = steps(session({"virtual.mode_frequency": "427 kHz"}))
    assert {done[step] for step in ("mode", "carrier", "verification")} == {"recorded"}
    assert "light_shift" not in done
    lab.reload()
    assert lab.values["mode_frequency"] == pytest.approx(427e3, abs=500)
    assert read_schedule(lab.folder / "schedules/optimised/virtual.toml") != before
    verified = lab.records["cooled_excitation"]
    assert verified.depends["mode_frequency"] == lab.records["mode_frequency"].id
    assert verified.quality["red"] == pytest.approx(verified.quality["predicted_red"], abs=0.03)


def test_records_are_mirrored_and_never_reach_a_real_lab(lab, session):
    running = session()
    running.run("Recalibrate", ONCE)
    persist, value, _ = running.datasets.data["sbc.calibration.alpha_854"]
    assert persist
    assert value == lab.records["alpha_854"].value
    real = Lab(None, lab.folder)
    assert real.records == {}
    assert real.values["alpha_854"] == 6.6e8


@pytest.mark.parametrize("known", [False, True])
def test_the_quench_route_takes_under_twenty_seconds(session, known):
    lab = session({"virtual.resonance_854": "178 MHz", "virtual.alpha_854": 4.2e8})
    lab.run("PowerCurve")
    outcome = [lab.run("QuenchRate") for _ in range(1 + known)][-1]
    assert outcome.lab_seconds < 20
    values = outcome.experiment.lab.values
    assert values["resonance_854"] == pytest.approx(178e6, abs=1.2e6)
    assert values["alpha_854"] == pytest.approx(4.2e8, rel=0.05)


def test_the_published_chain_widens_its_scans_from_wrong_guesses(session):
    lab = session({"virtual.resonance_854": "188 MHz", "virtual.alpha_854": 9e8})
    lab.run("PowerCurve")
    outcome = lab.run("LightShift", {"shots": 100})
    values = outcome.experiment.lab.values
    assert len({len(v) for k, v in outcome.datasets.items() if "dip" in k and k[-2:] == ".x"}) > 1
    assert values["resonance_854_light_shift"] == pytest.approx(188e6, abs=1.5e6)
    assert values["alpha_854_light_shift"] == pytest.approx(9e8, rel=0.03)


def test_disagreeing_routes_are_all_kept_and_the_one_in_use_is_named(lab):
    assert walk.disagreement(lab) == ""
    lab.store.append(Entry("alpha_854_cooling", 5e8, 1e7, "Hz/√W", lab.now(), 1, "CoolingScan"))
    lab.reload()
    assert "alpha_854_cooling = 500" in walk.disagreement(lab)
    assert "alpha_854 is in use" in walk.disagreement(lab)
    other = VirtualLab(None, lab.folder, {"calibration.source_854": "cooling"})
    assert other.values["alpha_854"] == 5e8
    assert "alpha_854_cooling is in use" in walk.disagreement(other)


@pytest.mark.parametrize(
    ("settings", "experiment", "reason"),
    [
        ({"virtual.peak_rabi_729": "1 kHz"}, "ModeFrequency", "flat"),
        ({"virtual.peak_rabi_729": "1 kHz"}, "QuenchRate", "not determined"),
        (
            {"virtual.lose_ion_at": [0], "virtual.reload_time": "1 h"},
            "DetectionThreshold",
            "not det",
        ),
        ({"virtual.heating_rate": 3000}, "Verification", "is predicted"),
        ({"virtual.pickoff": 1e-3}, "PowerCurve", "implausibly far"),
    ],
)
def test_a_failed_calibration_keeps_the_old_values(lab, session, settings, experiment, reason):
    with pytest.raises(CalibrationFailed, match=f"{reason}.*old values are kept"):
        session(settings).run(experiment)
    assert lab.store.current() == lab.records


def test_too_uncertain_a_result_is_refused(lab, session, monkeypatch):
    vague = Measured({"mode_frequency": Value(416e3, 9e3)}, {})
    monkeypatch.setattr(ModeFrequency, "measure", lambda self, scan, shots: vague)
    with pytest.raises(CalibrationFailed, match="too uncertain"):
        session().run("ModeFrequency")
    assert lab.store.current() == lab.records


def test_the_meter_gives_watts_through_the_pickoff(session):
    truth = {"virtual.peak_power_854": "520 uW", "virtual.saturation_854": 0.5}
    values = session(truth | {"laser_854.pickoff": 0.02}).run("PowerCurve").experiment.lab.values
    assert values["peak_power_854"] == pytest.approx(520e-6, rel=0.03)
    assert values["saturation_854"] == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("fault", [TimeoutError("timed out"), OverflowError("over range"), None])
def test_a_faulty_meter_keeps_the_old_curve(lab, session, is_safe, monkeypatch, fault):
    def get_power(self):
        if fault:
            raise fault
        return 1e-6

    monkeypatch.setattr(PowerMeter, "get_power", get_power)
    running = session()
    with pytest.raises(CalibrationFailed, match=str(fault or "does not rise")):
        running.run("PowerCurve")
    assert lab.store.current() == lab.records
    assert is_safe(running.last.crate)


def test_without_a_meter_the_ion_gives_the_rabi_frequency_of_each_amplitude(session):
    truth = {"virtual.peak_power_854": "600 uW", "virtual.saturation_854": 0.4}
    running = session(truth | {"wiring.power_meter": ""})
    running.run("PowerCurve")
    known = running.run("QuenchRate").experiment.lab
    assert "peak_power_854" not in [row.name for row in graph.states(known)]
    levels = np.array([0.02, 0.1, 0.25])
    field = np.sin(math.pi / 2 * levels / known.values["saturation_854"])
    true = 7.1e8 * math.sqrt(600e-6) * np.sin(math.pi / 2 * levels / 0.4)
    assert known.rabi_854(400e-6) * field == pytest.approx(true, rel=0.05)


def test_recalibrate_submits_itself_once_and_can_be_stopped(lab, session):
    running = session()
    running.run("Recalibrate", {"interval": 100.0})
    running.run("Recalibrate")
    (successor,) = running.scheduler.pending.values()
    assert successor["due_date"] == pytest.approx(time.time() + 100, abs=20)
    assert successor["expid"]["arguments"] == {"interval": 100.0, "force": False, "failures": 0}
    running.run("StopRecalibrating")
    assert running.scheduler.pending == {}


def test_failures_back_off_and_success_resets(lab, session):
    lab.idle(1000)
    lost = session({"virtual.lose_ion_at": [0], "virtual.reload_time": "10 h"})
    arguments, waits = {}, []
    for running in [lost] * 5 + [session()]:
        if running is lost:
            with pytest.raises(LabError, match="ion is lost"):
                running.run("Recalibrate", arguments)
        else:
            running.run("Recalibrate", arguments)
        successor = running.scheduler.pending.popitem()[1]
        arguments = successor["expid"]["arguments"]
        waits.append(round(successor["due_date"] - time.time(), -2))
    assert waits == [600, 1200, 2400, 3600, 3600, 300]


def test_a_failed_step_stops_only_what_rests_on_it(lab, session):
    lab.idle(5 * 3600)
    running = session({"virtual.mode_frequency": "900 kHz"})
    with pytest.raises(LabError, match="ModeFrequency"):
        running.run("Recalibrate", ONCE)
    done = json.loads(running.last.datasets["sbc.recalibrate.steps"])
    assert (done["lines"], done["verification"]) == ("confirmed", "skipped")


def test_a_terminated_recalibrate_has_no_successor(lab, session):
    def terminate():
        raise TerminationRequested

    running = session()
    running.scheduler.pause = terminate
    running.run("Recalibrate")
    assert running.scheduler.pending == {}


STIFF = {"mode.frequency": "2.23 MHz", "mode.initial_nbar": 5}
STIFF_TRUTH = {"virtual.mode_frequency": "2.235 MHz", "virtual.doppler_nbar": 6}


def test_a_first_guess_from_set_is_replaced_by_what_is_calibrated_from_it(session):
    lab = session(STIFF | STIFF_TRUTH).run("ModeFrequency").experiment.lab
    assert lab.apparatus.mode_frequency == pytest.approx(2.235e6, abs=600)
    what_if = VirtualLab(None, lab.folder, {"mode.frequency": "1 MHz"})
    assert what_if.apparatus.mode_frequency == 1e6


def test_a_stiff_trap_gets_a_flop_long_enough_for_its_temperature(session):
    record = session(STIFF | STIFF_TRUTH).run("CarrierFlop").experiment.lab.records["doppler_nbar"]
    assert abs(record.value - 6) < 3 * record.error < 3


def test_the_published_chain_is_as_quick_in_a_stiff_trap(session):
    lab = session(STIFF | {"virtual.mode_frequency": "2.23 MHz", "virtual.doppler_nbar": 5})
    outcome = lab.run("LightShift", {"shots": 150})
    assert outcome.lab_seconds < 150
    assert outcome.experiment.lab.values["alpha_854_light_shift"] == pytest.approx(7.1e8, rel=0.05)


def test_a_virtual_ion_of_another_apparatus_is_warned_of(session, caplog):
    session(STIFF | STIFF_TRUTH).run("SafeState")
    assert "The virtual ion" not in caplog.text
    session({"mode.frequency": "1.5 MHz"}).run("SafeState")
    assert "mode_frequency is 415.6 kHz, too far from the first guess of 1.5 MHz" in caplog.text
