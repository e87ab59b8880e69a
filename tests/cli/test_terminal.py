"""What a person sees. The fixture `cli` holds every command of every test to 100 columns."""

import json
import time
from types import SimpleNamespace

import numpy as np
import pytest

from sbc_lab.analysis.applets.datasets import Plot
from sbc_lab.cli import COMMANDS, common, run_output

LAYOUT = {
    "title": "Scan",
    "x_label": "Wait",
    "x_unit": "s",
    "y_label": "Excitation",
    "series": [{"x": "x", "y": "y"}],
}
OWN = """
from artiq.experiment import EnvExperiment

class Own(EnvExperiment):
    def run(self):
        self.set_dataset("line", 1234567.891, broadcast=True, unit="MHz")
        self.set_dataset("line_error", 321.0)
        self.set_dataset("tries", 12345678)
        self.set_dataset("remark", "[bold]\\x1b[2J" + "long words " * 30)
        self.set_dataset("sbc.own.nbar", float("nan"))
        self.set_dataset("sbc.own.nbar_low", 2.5)
        self.set_dataset("sbc.own.plot", "{ not ours")
"""


def test_a_run_shows_its_scan_and_its_results_with_errors_and_units(cli):
    out = cli("run", "RabiFlop", "points=25", "shots=40", "--seed", 1).out
    (rabi,) = (line.split() for line in out.splitlines() if "sbc.rabi_flop.rabi " in line)
    assert rabi[2:4] == ["kHz", "±"] and 55 < float(rabi[1]) < 85 and len(rabi[1]) < 6
    assert "Pulse time (µs)" in out and "verdict: good fit" in out
    assert sum(line.count("o") for line in out.splitlines() if " |" in line) == 25


def test_the_datasets_of_ones_own_experiment_are_shown_as_text(cli, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    out = cli("run", tmp_path / "own.py").out
    assert "1.23457 MHz ± 320 Hz" in out and "12345678" in out
    assert "not determined: above 2.5" in out and "nbar_low" not in out
    assert "[bold]" in out and "\x1b" not in out


def test_each_point_is_drawn_where_it_lies():
    datasets = {"x": [0, 1e-3, 2e-3, 3e-3], "y": [0, 0.5, 1, np.nan]}
    lines = run_output.draw(Plot(**LAYOUT), datasets, 53)
    canvas = [line[11:] for line in lines[1:14]]
    assert {row: cells.index("o") for row, cells in enumerate(canvas) if cells} == {
        0: 40,
        6: 20,
        12: 0,
    }
    assert lines[-1].split() == ["0", "Wait", "(ms)", "2"]
    assert run_output.draw(Plot(**LAYOUT), {"x": [0, 1, 2], "y": [np.nan] * 3}, 80) == []


def test_a_long_run_says_how_far_it_is(monkeypatch, capsys):
    monkeypatch.setattr(run_output, "_TICK", 0.001)
    monkeypatch.setattr(run_output, "_LOG_EVERY", 0)
    values = {"sbc.a.plot": json.dumps(LAYOUT), "x": [1, 2, 3], "y": [0.1, np.nan, 0.3]}
    data = {key: (False, value, {}) for key, value in values.items()}
    out = err = ""
    deadline = time.monotonic() + 20
    with run_output.watching(SimpleNamespace(datasets=SimpleNamespace(data=data)), "A"):
        while "\n" not in err and time.monotonic() < deadline:
            time.sleep(0.01)
            out, err = (a + b for a, b in zip((out, err), capsys.readouterr(), strict=True))
    assert out == "" and err.splitlines()[0] == "Scan: 2 of 3 points"


def test_a_wide_table_comes_in_parts_and_no_number_is_broken(capsys):
    cells = [f"0.{k}234 ± 0.0012" for k in range(9)]
    common.print_table(["name", *(f"a long heading {k}" for k in range(9))], [["first", *cells]])
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 100
    assert all(cell in out for cell in cells) and out.count("first") == 2


def test_an_error_is_folded_for_a_person_and_whole_for_a_program(cli):
    assert max(map(len, cli("run", "Zzz", "--json").err.splitlines())) > 100
    assert "Choose from" in cli("run", "Zzz").err


@pytest.mark.parametrize("command", COMMANDS)
def test_help_fits(cli, command):
    assert max(map(len, cli(command, "--help").out.splitlines())) <= 100
