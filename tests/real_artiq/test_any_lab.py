"""Every kind of lab compiles, for a Kasli and for a Kasli-SoC."""

import pytest

from sbc_lab.lab import folder
from sbc_lab.virtual.compiling import Compiler
from sbc_lab.virtual.session import Session

pytestmark = pytest.mark.artiq

OWN_SEQUENCE = str(folder.EXAMPLE / "docs/examples/own_sequence.py")
BARE = dict.fromkeys(("wiring.shutter_854", "wiring.amplifier_gate", "wiring.dds_eom"), "")
SHARED = {"wiring.shared_cards": ["urukul0_cpld"], "wiring.ttl_729": "ttl3"}


@pytest.mark.parametrize(
    ("example", "settings", "target"),
    [
        ("paper", SHARED, "cortexa9"),
        ("paper", BARE, "rv32g"),
        ("surface", {}, "rv32g"),
        ("surface", {}, "cortexa9"),
    ],
    ids=str,
)
def test_the_kernels_compile(tmp_path, example, settings, target):
    folder.create(tmp_path, example)
    lab = Session(tmp_path, settings | {"cooling.time": "0.2 ms"})
    lab.device_db["core"]["real"]["arguments"]["target"] = target
    compiler, found = Compiler(lab), {}
    for name in ("Ramsey", "Initialise", "SafeState", OWN_SEQUENCE):
        found |= {kernel.name: kernel for kernel in compiler.experiment(name, lab.find(name))}
    assert [kernel for kernel in found.values() if kernel.outcome != "compiled"] == []
    assert {"Ramsey.Player.play", "SafeState.run", f"{OWN_SEQUENCE}.run"} <= found.keys()


def test_initialise_names_cards_that_differ_in_their_sync_device(session):
    lab = session()
    clock = {"type": "local", "module": "artiq.coredevice.ttl", "class": "TTLClockGen"}
    lab.device_db["sync"] = clock | {"arguments": {"channel": 40, "acc_width": 4}}
    lab.device_db["urukul1_cpld"]["real"]["arguments"]["sync_device"] = "sync"
    (failed,) = Compiler(lab).experiment("Initialise", lab.find("Initialise"))
    assert "only some of our Urukul cards have a sync_device" in failed.message
