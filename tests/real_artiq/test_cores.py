"""The same experiments on the interpreted core and on the emulated one."""

import shutil

import pytest
from artiq.coredevice.ad9910 import PHASE_MODE_ABSOLUTE, PHASE_MODE_TRACKING
from artiq.experiment import EnvExperiment, RTIOUnderflow, at_mu, delay, kernel, ms, parallel, us

from benchmarks.emulator import submitted
from sbc_lab.errors import LabError
from sbc_lab.lab import folder
from sbc_lab.virtual.crate.crate import Crate
from sbc_lab.virtual.crate.urukul import ARTIQ_9
from sbc_lab.virtual.database import CORES
from sbc_lab.virtual.session import Session, load_experiments, repository_files

pytestmark = pytest.mark.emulator

EXPERIMENTS = [name for f in repository_files(folder.EXAMPLE) for name in load_experiments(f)]
WITHOUT_KERNELS = {"StopRecalibrating"}
PLAYBACKS = 40


class Planted(LabError):
    pass


@pytest.fixture
def on_both(tmp_path, monkeypatch):
    """Runs an experiment in a new lab for each core, up to its first `PLAYBACKS` shots."""
    play = Crate.play

    def run(experiment, example="paper", settings=None, prepare=lambda session: None):
        results = []
        for core in CORES:
            left = iter(range(PLAYBACKS))

            def limited(crate, *arguments, left=left):
                if next(left, None) is None:
                    raise Planted
                play(crate, *arguments)

            monkeypatch.setattr(Crate, "play", limited)
            folder.create(tmp_path / core, example)
            session = Session(tmp_path / core, settings, 1, core=core)
            prepare(session)
            with submitted() as events:
                try:
                    session.run(experiment)
                    ending = "finished"
                except LabError as error:
                    ending = type(error).__name__
            results.append((events, ending, session.last))
        (events, ending, _), (emulated_events, emulated_ending, _) = results
        assert emulated_events == events
        assert emulated_ending == ending
        return events, ending, [last for _, _, last in results]

    return run


@pytest.mark.parametrize("name", sorted(set(EXPERIMENTS) - WITHOUT_KERNELS))
def test_every_experiment_gives_the_same_events(on_both, is_safe, name):
    events, ending, (_, emulated) = on_both(name)
    assert ending in ("finished", "Planted")
    assert len(events) > 4
    assert is_safe(emulated.crate)


@pytest.mark.parametrize("name", ["Initialise", "SafeState", "Cooling", "DetectionThreshold"])
def test_a_lab_with_every_beam_on_an_urukul_gives_the_same_events(on_both, name):
    events, ending, _ = on_both(name, "surface")
    assert ending in ("finished", "Planted")
    assert len(events) > 4


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Initialise", {"virtual.initialised": False}),
        ("Cooling", {"wiring.pmt": "ttl0", "wiring.line_trigger": "mains"}),
        ("Cooling", {"wiring.shared_cards": ["urukul0_cpld"]}),
    ],
    ids=str,
)
def test_other_wiring_gives_the_same_events(on_both, name, settings):
    assert on_both(name, settings=settings)[1] in ("finished", "Planted")


class Drivers(EnvExperiment):
    def build(self):
        for name in ("core", "urukul0_ch2", "urukul0_cpld", "ttl8", "ttl0"):
            self.setattr_device(name)
        self.seen = []

    def note(self, *values):
        self.seen += values

    @kernel
    def run(self):
        dds, cpld = self.urukul0_ch2, self.urukul0_cpld
        self.core.reset()
        at_mu(2_000_000_000)  # A tracking phase depends on the time itself.
        cpld.init()
        dds.init()
        dds.init(blind=True)
        dds.set(81.2e6, 0.3, 0.7, phase_mode=PHASE_MODE_TRACKING)
        dds.set(80e6, phase_mode=PHASE_MODE_ABSOLUTE, profile=2)
        dds.set_cfr1(osk_enable=1, ram_destination=2)
        dds.set_cfr2(0, matched_latency_enable=1)
        dds.write16(8, 0x1234)
        dds.set_att(12.5)
        dds.cfg_sw(True)
        with parallel:
            dds.power_down(0)
            self.ttl8.pulse(2.5 * us)
        self.note(cpld.sta_read())
        self.core.break_realtime()
        self.note(dds.get())
        self.core.break_realtime()
        self.note(dds.get_att())
        self.core.break_realtime()
        self.note(dds.read16(8))
        self.core.break_realtime()
        self.note(dds.get_ftw())
        self.core.break_realtime()
        delay(1 * ms)
        self.note(self.ttl0.count(self.ttl0.gate_both(10 * us)))


@pytest.mark.parametrize("revision", [8, 9] if ARTIQ_9 else [None])
def test_the_dummies_send_and_read_what_the_real_drivers_do(on_both, revision):
    def choose(session):
        if revision:
            session.device_db["urukul0_cpld"]["arguments"]["proto_rev"] = revision

    _, ending, (interpreted, emulated) = on_both(Drivers, prepare=choose)
    assert ending == "finished"
    assert interpreted.experiment.seen == emulated.experiment.seen
    (frequency, _, amplitude), *others = emulated.experiment.seen[1:4]
    assert [frequency, amplitude, *others] == pytest.approx([81.2e6, 0.7, 12.5, 0x1234], rel=1e-4)


@pytest.mark.parametrize("example", ["paper", "surface"])
def test_an_exception_in_mid_shot_leaves_the_safe_state(tmp_path, monkeypatch, example):
    """The playback underflows while the 729 is on, as if the DMA engine had been held up."""
    play, lit = Crate.play, []

    def held_up(crate, recording, start):
        play(crate, recording, start)
        while not crate.bench.drive().aom_729.switch:
            crate.spend(1000)
            crate.catch_up()
        lit.append(True)
        raise RTIOUnderflow("planted")

    monkeypatch.setattr(Crate, "play", held_up)
    monkeypatch.setattr("sbc_lab.virtual.crate.lanes.DEPTH", 10**6)  # The playback never waits.
    folder.create(tmp_path, example)
    session = Session(tmp_path, seed=1, core="emulated")
    with pytest.raises(RTIOUnderflow, match="planted"):
        session.run("RabiFlop")
    drive = session.last.crate.bench.drive()
    assert lit
    assert not (drive.aom_729.switch or drive.amplifier or drive.shutter)
    assert drive.beam_397
    assert drive.beam_866


@pytest.mark.parametrize("core", CORES)
def test_an_ndscan_scan_cools_and_sees_the_ion_heat(lab_folder, core):
    pytest.importorskip("ndscan")
    shutil.copy(folder.EXAMPLE / "docs/examples/fragment.py", lab_folder / "repository")
    session = Session(lab_folder, {"virtual.heating_rate": 20}, 1, core=core)
    axis = {"fqn": "fragment.RedSideband.wait", "path": "*", "type": "list"}
    scan = {"axes": [axis | {"range": {"values": [0.0, 0.2], "randomise_order": False}}]}
    datasets = session.run("RedSidebandScan", {"ndscan_params": {"scan": scan}}).datasets
    cold, warm = datasets["ndscan.rid_1.points.channel_excitation"]
    assert cold < 0.15
    assert warm > 0.3
