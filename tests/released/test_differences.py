import runpy
import shutil
from pathlib import Path

import pytest

RELEASE = Path(__file__).parent / "0.1.0"


def test_only_the_amplifiers_rest_is_shorter(cli, tmp_path):
    release = runpy.run_path(str(RELEASE / "test_release.py"))
    lab, vcd = shutil.copytree(RELEASE / "lab", tmp_path / "lab"), tmp_path / "shot.vcd"
    assert cli("run", lab / "shots.py", "kind=detuned", "--lab", lab, "--vcd", vcd).code == 0
    found, released = release["pulses"](vcd.read_text()), release["frozen"]("pulses")["detuned"]

    # The same reader, with the amplifier's gate in the place of the PMT's.
    swapped = vcd.read_text().replace("pmt_gate", "other").replace("amplifier_gate", "pmt_gate")
    ((on_time,),) = release["pulses"](swapped)["pmt"]
    doppler, overestimated = found["dds_854"][0][0], released["dds_854"][0][0]
    assert doppler == pytest.approx(on_time * (1 / 0.8 - 1), abs=12)
    assert 0.99 * overestimated < doppler < overestimated

    found["dds_854"][0][0] = overestimated
    assert found == released
