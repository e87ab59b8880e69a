"""The pytest plugin, as a new lab meets it."""

import re
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from sbc_lab.errors import InputError, LabError
from sbc_lab.lab import folder
from sbc_lab.testing import LabUnderTest
from sbc_lab.virtual.database import missing


def test_a_run_gives_datasets_and_waveforms_in_seconds(lab_folder):
    lab = LabUnderTest(lab_folder, lab_folder / "calibrations", "interpreted")
    lab.set({"detection.time": "400us"})
    run = lab.run("Cooling", shots=10, method="file", schedule="published_pulsed.toml")
    assert run.datasets["sbc.cooling.counts_red"].size == 10
    lengths = [length for _, length in run.pulses("pmt.gate")]
    assert len(lengths) >= 20
    assert lengths == pytest.approx([400e-6] * len(lengths))
    assert 0 < run.waveforms["pmt.gate"][-1][0] < run.lab_seconds
    with pytest.raises(InputError, match=r"Did you mean dds_729\.sw"):
        run.pulses("dds_729.sv")


def test_a_run_that_fails_leaves_its_waveforms(lab_folder):
    lab = LabUnderTest(lab_folder, lab_folder / "calibrations", "interpreted")
    lab.set({"virtual.seeded": False})
    with pytest.raises(LabError, match="no seed"):
        lab.run("RabiFlop")
    assert lab.last.pulses("amplifier_gate") == []


@pytest.mark.slow
def test_a_new_labs_test_and_the_manuals_pass_and_leave_the_lab_as_it_was(lab_folder):
    def run(*arguments):
        command = [sys.executable, "-m", "pytest", "-q", *arguments]
        done = subprocess.run(command, cwd=lab_folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout
        return done.stdout

    before = sorted((lab_folder / "calibrations").rglob("*"))
    assert ("1 passed, 1 skipped" if missing() else "2 passed") in run()
    (records,) = lab_folder.glob(".pytest_cache/d/sbc-lab-*/*/records/virtual/*.jsonl")
    calibrated = records.stat().st_mtime_ns

    page = (folder.EXAMPLE / "docs/testing.md").read_text(encoding="utf-8")
    own, fragment, scan = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    examples, has_ndscan = folder.EXAMPLE / "docs/examples", bool(find_spec("ndscan"))
    assert (examples / "fragment.py").read_text(encoding="utf-8").endswith(fragment)
    for name in ("own_experiment.py", "fragment.py"):
        shutil.copy(examples / name, lab_folder / "repository")
    (lab_folder / "tests/test_own.py").write_text(own + scan * has_ndscan, encoding="utf-8")
    assert f"{(2 + has_ndscan) * (1 if missing() else 2)} passed" in run("tests/test_own.py")
    assert records.stat().st_mtime_ns == calibrated
    assert sorted((lab_folder / "calibrations").rglob("*")) == before
