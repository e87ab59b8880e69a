"""One whole shot through ARTIQ's own drivers, with their RTIO calls recorded."""

import pytest
from artiq.experiment import EnvExperiment, at_mu, kernel, now_mu, set_time_manager

import sim
from sbc_lab.hardware import timing
from sbc_lab.hardware.rig import Rig
from sbc_lab.hardware.wiring import find_lab
from sbc_lab.scan import Probe, Shot
from sbc_lab.virtual.compiling import compiler_database
from sbc_lab.virtual.cores.interpreted.interpreter import Interpreter
from sbc_lab.virtual.crate.crate import Crate, Recording

pytestmark = pytest.mark.artiq

SCHEDULE = (
    sim.Pulsed(3, pulse_times=(11e-6, 17.3e-6, 22.9e-6)),
    sim.Continuous(2, 0.7e-3, 0.9e6, detuning_854=1e6),
    sim.Pulsed(1, 30, 22.9e-6),
)


class OneShot(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.rig = Rig(self, find_lab(self))
        lab, shot = self.rig.lab, Shot(SCHEDULE, Probe(-1))
        self.words = self.rig.encode_shot(shot, timing.set_point(lab, shot))

    @kernel
    def run(self):
        at_mu(0)
        self.rig.play(self.words)
        return now_mu()


def through_the_real_drivers(lab, monkeypatch):
    from artiq.coredevice import edge_counter, spi2, ttl

    events, idle = [], Crate({}, None)
    set_time_manager(idle.cursor)
    for driver in (edge_counter, spi2, ttl):
        monkeypatch.setattr(
            driver,
            "rtio_output",
            lambda target, data: events.append((now_mu(), target >> 8, target & 255, int(data))),
        )
    with lab.worker(OneShot, {}, compiler_database(lab)) as (experiment, _, _):
        assert type(experiment.rig.cards.channels[0].dds).__module__ == "artiq.coredevice.ad9910"
        experiment.core.comm.close = lambda: None
        # The interpreter only follows the calls: every event and delay is the real driver's.
        return Interpreter(idle).callee(experiment.run, "the test")(), events


def through_the_dummies(lab):
    with lab.worker(OneShot, {}, lab.device_db) as (experiment, _, _):
        experiment.core.crate.recording = recording = Recording()
        return experiment.run(), [event[:4] for event in recording.events]


@pytest.mark.parametrize("pmt", ["pmt", "ttl0"])
def test_the_dummies_give_the_same_events_at_the_same_times(session, monkeypatch, pmt):
    lab = session({"wiring.pmt": pmt})
    end, events = through_the_real_drivers(lab, monkeypatch)
    dummy_end, dummy_events = through_the_dummies(lab)
    # On the 729's switch: pumping, 33 pulses, two continuous pieces, three re-pumps, the probe.
    assert sum(event[1:] == (22, 0, 1) for event in events) == 40
    assert end == dummy_end
    assert [(*e[:3], e[3] % 2**32) for e in events] == [
        (*e[:3], e[3] % 2**32) for e in dummy_events
    ]
