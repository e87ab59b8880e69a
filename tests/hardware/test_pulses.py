"""Pulses of one's own, in a scan and in a lab's own kernel."""

import math
from itertools import pairwise

import numpy as np
import pytest
from artiq.experiment import EnvExperiment, delay_mu, kernel, now_mu
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sim
from sbc_lab.errors import InputError
from sbc_lab.hardware import timing
from sbc_lab.hardware.cooling import SidebandCooling
from sbc_lab.hardware.faults import NoSeed, NotStarted
from sbc_lab.hardware.schedule import Recipe
from sbc_lab.lab import folder
from sbc_lab.scan import Probe, Shot, Wait
from sbc_lab.virtual.crate.waveforms import signals

ETA = 0.15039
PUBLISHED = Recipe("file", file="published_continuous.toml")


@pytest.mark.parametrize(("order", "coupling"), [(0, 1), (1, ETA), (-1, ETA), (2, ETA**2 / 2**0.5)])
def test_an_area_is_in_units_of_pi_for_the_ground_state(order, coupling):
    time = Probe(order, area=0.5).settings(sim.Apparatus())[2]
    assert time == pytest.approx(0.25 / (70e3 * coupling * math.exp(-(ETA**2) / 2)), rel=1e-4)


@settings(max_examples=40, derandomize=True, suppress_health_check=list(HealthCheck), deadline=None)
@given(
    waits=st.lists(st.floats(5e-6, 4.9e-3) | st.floats(5.1e-3, 60), min_size=1, max_size=3),
    phases=st.lists(st.sampled_from([0, 90]), min_size=4, max_size=4),
    delay=st.sampled_from([0, 0.8e-6]),
    shared=st.sampled_from([[], ["urukul0_cpld"]]),
)
def test_a_wait_is_the_dark_time_between_two_pulses(lab_with, waits, phases, delay, shared):
    lab = lab_with({"laser_729.delay": delay, "wiring.shared_cards": shared})
    probe = [Probe(time=4e-6, phase=phases[-1])]
    for wait, phase in zip(waits, phases, strict=False):
        probe += [Wait(wait), Probe(time=4e-6, phase=phase)]
    sequence = timing.sequence(lab, Shot(probe=probe, pump=False), 200e6)
    starts, ends = np.array(sequence.pulses("dds_729")).T
    assert starts[1:] - ends[:-1] == pytest.approx(waits, abs=21e-9, rel=0)
    assert sequence.on_time("amplifier_gate") < 16e-3
    # It stays on through waits of up to a tenth of its limit, and leads each pulse after one.
    assert len(gated := sequence.pulses("amplifier_gate")) == 1 + sum(w > 5e-3 for w in waits)
    assert all(any(a + 50e-6 <= s + 1e-9 <= b for a, b in gated) for s in starts)


@pytest.mark.parametrize(("passes", "sign"), [(2, 1), (1, -1)])
def test_the_light_has_its_phase_whatever_was_played_in_between(watch, pulses, at, passes, sign):
    probe = [Probe(area=0.5), Probe(1, time=7.3e-6), Wait(11e-6), Probe(area=0.5, phase=70)]
    optics = {"laser_729.passes": passes, "laser_729.sign": sign}
    found = watch(Shot(probe=probe, pump=False), optics)
    first, _, last = (start for start, _ in pulses(found["dds_729.sw"]))
    carrier, changes = at(found["dds_729.frequency"], first), found["dds_729.frequency"]
    (away, other), (back, _) = (change for change in changes if first < change[0] <= last)
    turns = (other - carrier) * (back - away) * 1e-9
    turns += (at(found["dds_729.phase"], last) - at(found["dds_729.phase"], first)) / 360
    assert (turns * sign * passes * 360) % 360 == pytest.approx(70, abs=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Probe(time=1e-6, area=1), "time or its area"),
        (lambda: Probe(area=-1), "area of -1"),
        (lambda: Probe(area=math.nan), "area of nan"),
        (lambda: Probe(time=-1e-6), "outside 0 to 60 s"),
        (lambda: Probe(phase=math.inf), "finite"),
        (lambda: Probe(line="cooling"), "Did you mean line_cooling"),
        (lambda: Probe(mode="x").settings(sim.Apparatus()), "no mode 'x'. Choose from: axial"),
        (lambda: Wait(61), "61 s is outside"),
        (lambda: Shot(wait=-1), "outside 0 to 60 s"),
        (lambda: Shot(probe=[Probe(), 1e-3]), "0.001, which is no Probe and no Wait"),
    ],
)
def test_a_bad_pulse_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_wait_of_a_minute_is_played(watch, pulses):
    found = watch(Shot(probe=Probe(), wait=60), {"virtual.heating_rate": 0})
    pump, probe = pulses(found["dds_729.sw"])
    assert probe[0] - pump[1] == pytest.approx(60e9 + 252e3, abs=3e3)


def test_the_example_of_a_labs_own_sequence_plays_from_dma(session, is_safe):
    outcome = session({"virtual.cpu_cost": 2}).run(
        str(folder.EXAMPLE / "docs/examples/own_sequence.py")
    )
    assert outcome.datasets["excitation"] > 0.85
    assert is_safe(outcome.crate)


def own(body, recipe=PUBLISHED):
    class Own(EnvExperiment):
        def build(self):
            self.setattr_device("core")
            self.cooling = SidebandCooling(self, recipe)
            self.flip, self.seen = self.cooling.pulses(Probe(area=1)), []

        run = kernel(body)

    return Own


def test_no_part_gives_light_before_the_hardware_is_taken_over_or_after_it_is_left(session):
    def early(self):
        self.flip.play()

    def late(self):
        self.cooling.await_shot()
        self.cooling.safe()
        self.cooling.sideband_cool()

    for body in (early, late):
        with pytest.raises(NotStarted, match="await_shot"):
            session().run(own(body))


def test_parts_played_back_to_back_keep_the_amplifiers_duty(session, pulses):
    def hurried(self):
        self.cooling.await_shot()
        for _ in range(2):
            self.cooling.sideband_cool()
            self.flip.play()
            self.flip.play()
        self.cooling.safe()

    scope = []
    session({"amplifier.max_duty": 0.2}).run(own(hurried), scope=scope)
    gated = pulses(signals(scope)["amplifier_gate"])
    assert len(gated) == 6
    for (_, before), (start, end) in pairwise(gated):
        assert 0.1 < (end - start) / (end - before) <= 0.2


def test_detection_uses_the_calibrated_threshold_and_reload_reads_it_again(session, lab_folder):
    from sbc_lab.lab.records import Entry, RecordStore

    def bright(self):
        self.cooling.cool()
        self.cooling.detect()
        self.seen.append(self.cooling.is_shelved())
        self.cooling.safe()

    class Twice(own(bright)):
        def analyze(self):
            store = RecordStore(lab_folder / "calibrations/records", virtual=True)
            store.append(Entry("detection_threshold", 60.0, 0.1, "", 1e9, 1, "DetectionThreshold"))
            self.cooling.reload()
            self.run()

    assert session().run(Twice).experiment.seen == [False, True]


def test_a_labs_own_kernel_walks_the_eom_to_each_stage(session, lab_folder):
    from sbc_lab.schedules import write_schedule

    def twice(self):
        for _ in range(2):
            self.cooling.cool()
        self.cooling.safe()

    stages = (sim.Continuous(1, 2e-4, 1e6, 7e6), sim.Continuous(1, 2e-4, 1e6, 5e6))
    write_schedule(lab_folder / "calibrations/schedules/detuned.toml", stages)
    scope = []
    outcome = session().run(own(twice, Recipe("file", file="detuned.toml")), scope=scope)
    frequencies = [frequency for _, frequency in signals(scope)["dds_eom.frequency"]]
    assert np.abs(np.diff(frequencies)).max() <= 250e3
    assert (max(frequencies), frequencies[-1]) == pytest.approx((207e6, 205e6), abs=1)
    assert outcome.crate.bench.locked()


def test_a_labs_own_kernel_ends_its_cooling_dark_on_a_clock_cycle(session, pulses):
    def odd(self):
        self.cooling.cool()
        self.seen.append(now_mu())
        delay_mu(100_003)
        self.flip.play()
        self.cooling.safe()

    scope = []
    (cooled,) = session().run(own(odd), scope=scope).experiment.seen
    found = signals(scope)
    assert pulses(found["amplifier_gate"])[0][1] < cooled
    assert {start % 8 for start, _ in pulses(found["dds_729.sw"])} == {0}


def test_a_labs_own_kernel_checks_the_seed_before_each_shot(session):
    def once(self):
        self.cooling.cool()

    with pytest.raises(NoSeed):
        session({"virtual.seeded": False}).run(own(once))


def test_await_shot_leaves_the_cursor_on_a_clock_cycle_for_a_playback(session):
    def odd(self):
        self.cooling.await_shot()
        delay_mu(10_000_003)
        self.cooling.await_shot()
        self.seen.append(now_mu())

    assert session().run(own(odd)).experiment.seen[0] % 8 == 0


def test_safe_drops_what_is_queued_beyond_the_cursor_and_waits_for_the_outputs(session, is_safe):
    def ahead(self):
        self.cooling.await_shot()
        delay_mu(5_000_000)
        self.gate.on()
        delay_mu(-5_000_000)
        self.cooling.safe()
        self.seen.append(self.core.get_rtio_counter_mu() - now_mu())

    class Ahead(own(ahead)):
        def prepare(self):
            self.gate = self.get_device("amplifier_gate")

    outcome = session().run(Ahead)
    assert is_safe(outcome.crate)
    assert outcome.experiment.seen[0] >= 0
