"""The emulated core from the command line, from artiq_run and under a real master."""

import json
import subprocess
import sys

import h5py
import pytest

pytestmark = pytest.mark.emulator

OWN = """
from artiq.experiment import EnvExperiment, kernel

class Own(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.t = 3000

    @kernel
    def run(self):
        {}
"""


def write_own(root, statement):
    (root / "repository/own.py").write_text(OWN.format(statement), encoding="utf-8")


@pytest.fixture
def emulated_lab(lab_folder):
    with (lab_folder / "device_db.py").open("a", encoding="utf-8") as file:
        file.write('device_db = virtualize(device_db, core="emulated")\n')
    write_own(lab_folder, 'self.set_dataset("product", self.t * 1000000)')
    return lab_folder


def test_run_takes_the_core_from_its_option(cli, emulated_lab):
    def product(*options):
        result = cli("run", "Own", "--lab", emulated_lab, "--json", *options)
        return json.loads(result.out)["datasets"]["product"]

    assert (product(), product("--core", "emulated")) == (3000000000, -1294967296)


@pytest.mark.parametrize(
    ("statement", "shown"),
    [
        ("raise ValueError('planted')", 'own.py", line 11'),
        ("self.t = 'many'", "error: Own: a kernel does not compile."),
    ],
)
def test_run_shows_where_a_kernel_has_failed(cli, lab_folder, statement, shown):
    write_own(lab_folder, statement)
    result = cli("run", "Own", "--lab", lab_folder, "--core", "emulated")
    assert result.code == 1
    assert shown in result.err
    assert "session.py" not in result.err


def test_check_reports_what_only_the_compiled_cooling_runs_into(cli, lab_folder, monkeypatch):
    from sbc_lab.virtual.crate.events import Costs

    monkeypatch.setattr("sbc_lab.virtual.compiling.Compiler.repository", lambda self: [])
    assert json.loads(cli("check", "--lab", lab_folder, "--json").out)["emulated"] is True
    monkeypatch.setattr("sbc_lab.virtual.cores.emulated.core.COMPILED", Costs(instruction=5000))
    result = cli("check", "--lab", lab_folder)
    assert result.code == 2
    assert "the standard cooling, on the emulated core: RTIO underflow" in result.err


def test_artiq_run(emulated_lab):
    command = [sys.executable, "-m", "artiq.frontend.artiq_run", "repository/own.py", "-o", "o.h5"]
    subprocess.run(command, cwd=emulated_lab, check=True)
    with h5py.File(emulated_lab / "o.h5") as file:
        assert file["datasets/product"][()] == -1294967296


def test_a_master_cools_and_can_delete_a_kernel_that_never_ends(master, emulated_lab):
    endless = 'self.set_dataset("looping", True, broadcast=True)\n        while True: pass'
    write_own(emulated_lab, endless)
    running = master()
    rid = running.submit("Own")
    running.wait(lambda: running.dataset("looping"))
    running.schedule.delete(rid)
    result = running.result(running.submit("Cooling", shots=200))
    assert result["sbc.cooling.nbar"] < 0.1
    assert rid not in running.schedule.get_status()
