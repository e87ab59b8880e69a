import json
import shutil
import subprocess
import sys

import pytest

from sbc_lab.lab import folder
from sbc_lab.virtual.compiling import Compiler

pytestmark = pytest.mark.artiq

FAULTY = """
from artiq.experiment import EnvExperiment, kernel

class Faulty(EnvExperiment):
    def build(self):
        self.setattr_device("core")

    def run(self):
        self.count()

    @kernel
    def count(self):
        total = 0
        total = "many"
"""


def frontend(name, root, *arguments):
    command = [sys.executable, "-m", f"artiq.frontend.{name}", *arguments]
    return subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)


def test_check_compiles_every_kernel_and_reports_a_users_mistake(cli, lab_folder):
    shutil.copy(folder.EXAMPLE / "docs/examples/own_experiment.py", lab_folder / "repository")
    (lab_folder / "repository/faulty.py").write_text(FAULTY)
    result = cli("check", "--lab", lab_folder, "--json")
    outcomes = {kernel["name"]: kernel["outcome"] for kernel in json.loads(result.out)["kernels"]}
    assert result.code == 1
    assert outcomes.pop("repository/faulty.py: Faulty.count") == "failed"
    assert "faulty.py:14" in result.err
    assert "cannot unify" in result.err
    assert set(outcomes.values()) == {"compiled"}
    assert {
        "repository/own_experiment.py: Fluorescence.run",
        "repository/cooling/cooling.py: Cooling.Player.play",
        "repository/calibration/steps.py: PowerCurve.Player.play",
        "repository/calibration/hardware.py: Initialise.Initialiser.initialise",
    } <= outcomes.keys()


@pytest.mark.parametrize(
    "wiring",
    [
        {"wiring.pmt": "ttl0", "wiring.line_trigger": "mains"},
        {"wiring.lock_status": "", "wiring.seed_present": "", "wiring.ttl_866": "ttl3"},
        {"wiring.lock_status": "", "laser_854.switch": "shutter"},
    ],
    ids=str,
)
def test_other_wiring_compiles(session, wiring):
    lab = session(wiring)
    if "laser_854.switch" in wiring:
        for channel in ("urukul0_ch1", "urukul1_ch0"):
            del lab.device_db[channel]["real"]["arguments"]["sw_device"]
    compiler = Compiler(lab)
    found = [
        kernel
        for name in ("Cooling", "Initialise")
        for kernel in compiler.experiment(name, lab.find(name))
    ]
    assert [kernel for kernel in found if kernel.outcome != "compiled"] == []
    assert len(found) == 3


def test_artiq_run_cools_the_virtual_ion(lab_folder):
    import h5py

    arguments = ("repository/cooling/cooling.py", "shots=200", 'method="pulsed"')
    frontend("artiq_run", lab_folder, *arguments, "-o", "result.h5")
    with h5py.File(lab_folder / "result.h5") as file:
        assert file["datasets/sbc.cooling.nbar"][()] < 0.07


def test_artiq_compile_makes_the_idle_kernel(lab_folder):
    path = lab_folder / "device_db.py"
    path.write_text(path.read_text().replace("core_addr = None", 'core_addr = "127.0.0.1"'))
    path = lab_folder / "calibrations/lab.toml"
    path.write_text(path.read_text("utf-8").replace("checked = false", "checked = true"), "utf-8")
    arguments = ("repository/calibration/hardware.py", "-c", "SafeState", "-o", "idle.elf")
    frontend("artiq_compile", lab_folder, *arguments)
    assert (lab_folder / "idle.elf").read_bytes()[:4] == b"\x7fELF"
