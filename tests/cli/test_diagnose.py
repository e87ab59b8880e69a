import json

import pytest


def test_json_gives_each_finding_its_cause_evidence_and_remedy(cli):
    result = cli("diagnose", "--set", "virtual.bright_rate=0", "--json")
    assert result.code == 0
    answer = json.loads(result.out)
    (finding,) = answer["findings"]
    assert finding["cause"] == "detection" and finding["cost"] == 1
    assert "the ion is dark" in finding["evidence"] and "Reload" in finding["remedy"]
    assert answer["measured"]["bright_rate"]["value"] == pytest.approx(1500, abs=500)
    assert "line" in answer["unchecked"] and "detection" not in answer["unchecked"]


def test_text_says_each_finding_once_and_what_was_left_out(cli, caplog):
    result = cli("diagnose", "--set", "virtual.seeded=false")
    assert result.code == 0 and result.out.startswith("1. rabi_729: costs 1.00")
    assert "Remedy: Bring the seed" in result.out and "Not checked: detection, line" in result.out
    assert "seed" not in result.err + caplog.text


def test_a_lab_folder_without_the_experiment_gets_the_packaged_one(cli, lab_folder):
    (lab_folder / "repository/calibration/diagnose.py").unlink()
    result = cli("diagnose", "--lab", lab_folder, "--set", "virtual.seeded=false", "--json")
    assert [finding["cause"] for finding in json.loads(result.out)["findings"]] == ["rabi_729"]


def test_bad_input_is_no_finding(cli):
    for setting in ("virtual.heating_rat=1", "wiring.pmt=nowhere"):
        result = cli("diagnose", "--set", setting, "--json")
        assert result.code == 2 and not result.out
