"""Which schedules get their Recalibrate back. tests/real_artiq has it with a real master."""

import pytest

from sbc_lab.controllers.aqctl_sbc_recalibrate import Keeper
from sbc_lab.errors import InputError

ARGUMENTS = {"force": True, "interval": 60.0, "failures": 3}


class Schedule:
    def __init__(self, *arguments):
        self.runs = {}
        for given in arguments:
            expid = {"class_name": "Recalibrate", "arguments": given, "repo_rev": "abc"}
            self.submit("ions", expid, 12, None, False)

    def submit(self, pipeline, expid, priority, due_date, flush):
        run = {"pipeline": pipeline, "expid": expid, "priority": priority, "status": "pending"}
        self.runs[len(self.runs)] = run
        return len(self.runs) - 1

    def get_status(self):
        return self.runs


def after_a_restart(note, *looks):
    keeper, restarted = Keeper(note), Schedule()
    for schedule in looks:
        keeper.look(schedule)
    for _ in ("the controller has restarted too", "and has lost its connection once"):
        Keeper(note).connected(restarted)
    return list(restarted.runs.values())


def test_a_lost_run_comes_back_once_as_its_own_successor_would(tmp_path):
    (run,) = after_a_restart(tmp_path / "note.json", Schedule(ARGUMENTS), Schedule())
    assert (run["pipeline"], run["priority"], run["expid"]["repo_rev"]) == ("ions", 12, None)
    assert run["expid"]["arguments"] == {"force": False, "interval": 60.0, "failures": 0}


@pytest.mark.parametrize(
    "looks", [[Schedule(ARGUMENTS), Schedule(), Schedule()], [Schedule({"repeat": False})], []]
)
def test_what_was_stopped_or_never_repeated_stays_away(tmp_path, looks):
    assert after_a_restart(tmp_path / "note.json", *looks) == []


@pytest.mark.parametrize("text", ["", "[1]", '{"version": 2}', "version = 1"])
def test_another_file_is_never_overwritten_or_deleted(tmp_path, text):
    (note := tmp_path / "lab.toml").write_text(text)
    with pytest.raises(InputError, match="not a note of this program"):
        after_a_restart(note, Schedule(ARGUMENTS))
    assert note.read_text() == text
