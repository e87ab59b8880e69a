import socket
from copy import deepcopy

import pytest

from sbc_lab.errors import InputError, LabError
from sbc_lab.hardware.wiring import problems
from sbc_lab.lab.config import Config
from sbc_lab.lab.devices import resolve
from sbc_lab.lab.folder import read_device_db
from sbc_lab.virtual import virtualize
from sbc_lab.virtual.database import is_virtual, realize

FOREIGN = """
device_db = {
    "core": {"type": "local", "module": "artiq.coredevice.core", "class": "Core",
             "arguments": {"host": "127.0.0.1", "ref_period": 1e-9, "analyzer_proxy": "proxy"}},
    "core_dma": {"type": "local", "module": "artiq.coredevice.dma", "class": "CoreDMA"},
    "proxy": {"type": "controller", "host": "::1", "port": 1385, "command": "aqctl_x -p {port}"},
    "log": {"type": "controller_aux_target", "controller": "proxy", "target_name": "log"},
    "zotino0": {"type": "local", "module": "artiq.coredevice.zotino", "class": "Zotino",
                "arguments": {"spi_device": "nowhere"}},
    "oven": {"type": "local", "module": "their_drivers", "class": "Oven"},
    "half_a_dds": {"type": "local", "module": "artiq.coredevice.ad9910", "class": "AD9910",
                   "arguments": {"chip_select": 4, "cpld_device": "gone"}},
    "satellite_cpu_targets": {1: "rv32g"},
    "spare": {"type": "dummy"},
    "ttl_397": "blue", "blue": "ttl1", "ttl_866": "ttl1", "dds_729": "zotino0",
    "pmt": "round", "round": "pmt",
}
for i in range(3):
    device_db[f"ttl{i}"] = {"type": "local", "module": "artiq.coredevice.ttl", "class": "TTLOut",
                            "arguments": {"channel": 0x10000 + i}}
"""


@pytest.fixture
def foreign(lab_folder):
    (lab_folder / "device_db.py").write_text(FOREIGN)
    return read_device_db(lab_folder)


def test_names_aliases_and_channels_stay_and_the_original_is_untouched(foreign):
    before = deepcopy(foreign)
    virtual = virtualize(foreign)
    assert foreign == before
    assert list(virtual) == list(foreign)
    assert virtual["blue"] == "ttl1"
    assert virtual["ttl2"]["arguments"] == {"channel": 0x10002}
    assert all(is_virtual(virtual[name]) for name in ("core", "proxy", "log", "zotino0", "oven"))
    assert virtualize(virtual) == virtual
    assert realize(virtual) == foreign


def test_a_device_without_a_dummy_fails_only_when_used(foreign, session, play, monkeypatch):
    def fine(self):
        self.core.reset()
        self.ttl_397.on()

    def faulty(self):
        self.zotino0.init()

    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("opened a connection"))
    lab = session()
    for broken in ("satellite_cpu_targets", "half_a_dds", "pmt", "round"):
        with pytest.raises(InputError):
            play(lab, fine)  # Asks for every device there is.
        del lab.device_db[broken]
    assert play(lab, fine).crate.electronics.level(0x10001)
    with pytest.raises(LabError, match=r"no dummy for zotino0 \(Zotino\)"):
        play(lab, faulty)


def test_check_names_each_missing_or_wrong_channel(foreign, lab_folder, cli):
    result = cli("check", "--lab", lab_folder)
    assert result.code == 2
    for message in (
        "wiring.dds_729: dds_729 is a Zotino, but has to be a AD9910",
        "wiring.dds_854: dds_854 is not in the device database",
        "wiring.ttl_866: ttl1 is already used by wiring.ttl_397",
        "wiring.pmt: the aliases pmt → round → pmt go round in a circle",
        "wiring.power_meter",
        'no entry "sbc_lab"',
    ):
        assert message in result.err
    assert "wiring.ttl_397:" not in result.err


def test_a_typo_gets_a_hint_but_another_channel_is_never_suggested():
    database = {"ttl9": {}, "shutter_IMG": {}, "shutter_854": {}}
    with pytest.raises(InputError, match="Did you mean shutter_854"):
        resolve(database, "shuter_854")
    for name in ("ttl_397", "shutter_866"):
        with pytest.raises(InputError, match="Add it there"):
            resolve(database, name)


def test_the_shipped_database_is_real_once_it_has_an_address(lab_folder):
    path = lab_folder / "device_db.py"
    virtual = read_device_db(lab_folder)
    path.write_text(path.read_text().replace("core_addr = None", 'core_addr = "127.0.0.1"'))
    real = read_device_db(lab_folder)
    assert is_virtual(virtual["core"])
    assert not any(map(is_virtual, real.values()))
    assert real["core"]["arguments"]["host"] == "127.0.0.1"
    assert problems(real, Config()) == []
    del real["urukul0_ch0"]["arguments"]["sw_device"]
    assert "has no sw_device" in problems(real, Config())[0]


@pytest.mark.parametrize(
    ("absent", "named"), [("artiq.compiler", "ARTIQ 8 or 9"), ("unicorn", "needs the extra")]
)
def test_the_emulated_core_says_what_to_install(cli, lab_folder, monkeypatch, absent, named):
    monkeypatch.setattr("sbc_lab.virtual.database.find_spec", lambda name: name != absent)
    result = cli("run", "Cooling", "--lab", lab_folder, "--core", "emulated")
    assert result.code == 2
    (message,) = result.err.splitlines()
    assert named in message
    assert "pip install 'sbc-lab[emulator]'" in message


def test_a_database_can_change_cores_and_keeps_no_address(foreign, monkeypatch):
    monkeypatch.setattr("sbc_lab.virtual.database.find_spec", lambda name: True)
    emulated = virtualize(virtualize(foreign), core="emulated")
    assert emulated["ttl1"] == foreign["ttl1"]
    assert all(is_virtual(emulated[name]) for name in ("core", "proxy", "log", "oven"))
    assert realize(emulated) == foreign
    assert virtualize(emulated) == virtualize(foreign)
    with pytest.raises(InputError, match="Did you mean emulated"):
        virtualize(foreign, core="emulate")
