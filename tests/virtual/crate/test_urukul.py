"""The Urukul's registers: what they answer, what they do to the tone, and that they last."""

import json
import shutil
from pathlib import Path

import pytest
from artiq.coredevice.ad9910 import (
    _AD9910_REG_AUX_DAC,
    _AD9910_REG_FTW,
    _AD9910_REG_PROFILE0,
    PHASE_MODE_TRACKING,
)
from artiq.coredevice.urukul import urukul_sta_pll_lock, urukul_sta_proto_rev, urukul_sta_rf_sw
from artiq.experiment import delay, ms, us

RELEASED = Path(__file__).parents[2] / "released/0.1.0/lab/calibrations/virtual_state.json"


@pytest.fixture(params=[8, 9])
def lab(request, session):
    """Opens the lab anew, as another process would, with cards of either revision."""

    def opened(settings=None):
        made = session(settings)
        made.device_db["urukul0_cpld"]["arguments"]["proto_rev"] = request.param
        return made

    opened.revision = request.param
    return opened


def tone(outcome, name="urukul0_ch2"):
    electronics = outcome.crate.electronics
    return electronics.tone(electronics.dds[name])


def nothing(self):
    pass


def test_the_ftw_register_reads_the_tone_that_is_playing(lab, play):
    def profiles(self):
        self.core.reset()
        for i in range(8):
            self.urukul0_ch2.set_mu(ftw=100 + i, profile=i)
        self.read = []
        for i in range(8):
            self.urukul0_cpld.set_profile(2, i)
            self.read += [self.urukul0_ch2.get_ftw()]
            delay(100 * us)

    assert play(lab(), profiles).experiment.read == list(range(100, 108))


def test_only_the_selected_profile_can_be_read_back(lab, play):
    def read(self):
        self.core.reset()
        self.urukul0_ch2.set_mu(11, 22, 33)
        self.urukul0_ch2.set_mu(44, 55, 66, profile=1)
        self.read = self.urukul0_ch2.get_mu(1)

    assert play(lab(), read).experiment.read == (11, 22, 33)


def test_switch_bits_and_profile_pins_outlive_the_run_until_the_status_is_read(lab, play):
    def theirs(self):
        self.core.reset()
        self.urukul0_ch2.set(90e6, phase=0.25, profile=0)
        self.urukul0_cpld.set_profile(2, 0)
        self.urukul0_ch2.cfg_sw(True)

    def status(self):
        self.core.reset()
        self.urukul0_ch3.sw.on()
        self.status = self.urukul0_cpld.sta_read()

    play(lab(), theirs)
    left = tone(play(lab(), nothing))
    assert (left.frequency, left.phase, left.switch) == (pytest.approx(90e6), 0.25, True)
    outcome = play(lab(), status)
    word = outcome.experiment.status
    assert urukul_sta_rf_sw(word) == 0b1100
    assert (urukul_sta_pll_lock(word), urukul_sta_proto_rev(word)) == (15, lab.revision)
    assert (tone(outcome).frequency, tone(outcome).switch) == (0, False)


@pytest.mark.parametrize(
    ("register", "field", "name"),
    [
        ("set_cfr1", "ram_enable", "RAM playback"),
        ("set_cfr1", "osk_enable", "OSK"),
        ("set_cfr1", "phase_autoclear", "phase autoclear"),
        ("set_cfr2", "drg_enable", "ramp generator"),
    ],
)
def test_a_mode_that_is_left_on_is_named_once_it_is_active(session, play, register, field, name):
    def write(self):
        self.core.reset()
        getattr(self.urukul0_ch2, register)(**{field: 1})

    def update(self):
        self.core.reset()
        self.urukul0_cpld.io_update.pulse_mu(8)

    assert tone(play(session(), write)).unmodelled == ""
    assert name in tone(play(session(), update)).unmodelled


def test_a_tracking_phase_leaves_autoclear_on_until_the_next_update(session, play):
    def tracking(self):
        self.core.reset()
        self.urukul0_ch2.set(80e6, phase_mode=PHASE_MODE_TRACKING)

    def plain(self):
        self.core.reset()
        self.urukul0_ch2.set(80e6)

    assert tone(play(session(), tracking)).unmodelled == "phase autoclear"
    assert tone(play(session(), plain)).unmodelled == ""


def test_without_the_profiles_amplitude_the_output_is_at_full_scale(session, play):
    def loud(self):
        self.core.reset()
        self.urukul0_ch2.set_att(0.0)
        self.urukul0_ch2.set_cfr2(asf_profile_enable=0)
        self.urukul0_ch2.set(80e6, amplitude=0.1)

    assert tone(play(session(), loud)).level == 1


def test_an_attenuator_that_is_not_enabled_keeps_its_setting(session, play):
    def disable(self):
        self.core.reset()
        self.urukul0_ch2.set(80e6)
        self.urukul0_ch2.set_att(20.0)
        self.urukul0_cpld.cfg_att_en(2, False)

    def attenuate(self):
        self.core.reset()
        self.urukul0_ch2.set_att(0.0)

    lab = session()
    lab.device_db["urukul0_cpld"]["arguments"]["proto_rev"] = 9
    play(lab, disable)
    assert tone(play(lab, attenuate)).level == pytest.approx(0.1)


def test_a_cold_chip_is_mute_and_dark_until_it_is_initialised(lab, play):
    def probe(self):
        self.core.reset()
        self.urukul0_ch2.set(80e6)
        self.answer = self.urukul0_ch2.read32(_AD9910_REG_AUX_DAC)

    def initialise(self):
        self.core.reset()
        self.urukul0_cpld.init()
        self.urukul0_ch2.init()
        delay(1 * ms)

    cold = {"virtual.initialised": False}
    before = play(lab(cold), probe)
    assert (before.experiment.answer, tone(before).level) == (0, 0)
    play(lab(cold), initialise)
    after = play(lab(cold), probe)
    assert after.experiment.answer == 0x7F
    assert tone(after).level > 0


def test_a_configuration_without_the_clock_source_stops_every_tone(lab, play):
    def careless(self):
        self.core.reset()
        self.urukul0_ch2.set(80e6)
        self.urukul0_cpld.cfg_write(0o7777 << 8 if self.urukul0_cpld.proto_rev == 9 else 7 << 8)

    assert tone(play(lab(), careless)).level == 0


def test_a_released_state_keeps_its_tones_and_its_chips_answer(session, lab_folder, play):
    def read(self):
        self.core.reset()
        self.ftw = self.dds_eom.get_ftw()

    shutil.copy(RELEASED, lab_folder / "calibrations")
    saved = json.loads(RELEASED.read_text(encoding="utf-8"))["electronics"]
    outcome = play(session(), read)
    assert outcome.experiment.ftw == saved["26.0.active7"] % 2**32
    assert tone(outcome, "urukul1_ch0").level == pytest.approx(0.25, rel=0.01)


def test_a_change_of_the_profile_pins_acts_as_an_update(lab, play):
    def switch(self):
        self.core.reset()
        self.urukul0_ch2.write64(_AD9910_REG_PROFILE0, 0x3FFF << 16, 1 << 29)
        self.urukul0_cpld.set_profile(2, 0)

    assert tone(play(lab(), switch)).frequency == 125e6


def test_a_masked_chip_is_updated_by_the_configuration_and_not_by_the_ttl(lab, play):
    mask, update = (1 << 15, 1 << 12) if lab.revision == 8 else (1 << 38, 1 << 34)

    def by_ttl(self):
        self.core.reset()
        self.urukul0_cpld.cfg_write(self.urukul0_cpld.cfg_reg | mask)
        self.urukul0_ch2.set_mu(1 << 29)

    def by_configuration(self):
        self.core.reset()
        self.urukul0_cpld.cfg_write(self.urukul0_cpld.cfg_reg | mask | update)

    assert tone(play(lab(), by_ttl)).frequency == 0
    assert tone(play(lab(), by_configuration)).frequency == 125e6


def test_a_word_loaded_into_the_ftw_register_is_read_back_until_the_next_update(session, play):
    def load(self):
        self.core.reset()
        self.urukul0_ch2.write32(_AD9910_REG_FTW, 5)
        self.urukul0_cpld.io_update.pulse_mu(8)
        self.read = [self.urukul0_ch2.get_ftw()]
        self.core.break_realtime()
        self.urukul0_ch2.set_mu(6)
        self.read += [self.urukul0_ch2.get_ftw()]

    assert play(session(), load).experiment.read == [5, 6]


@pytest.mark.parametrize("reset", [False, True])
def test_a_chip_that_is_powered_down_or_reset_is_dark(lab, play, reset):
    bit = 1 << (19 if lab.revision == 8 else 42)

    def stop(self):
        self.core.reset()
        self.urukul0_ch2.set(80e6)
        if reset:
            usual = self.urukul0_cpld.cfg_reg
            self.urukul0_cpld.cfg_write(usual | bit)
            self.urukul0_cpld.cfg_write(usual)
            delay(1 * ms)
            self.urukul0_ch2.set(80e6)
        else:
            self.urukul0_ch2.power_down()

    assert tone(play(lab(), stop)).level == 0
