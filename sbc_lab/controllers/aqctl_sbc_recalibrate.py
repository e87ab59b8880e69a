"""An ARTIQ controller that submits ``Recalibrate`` again after the master has restarted.

A master forgets its schedule when it stops. This program looks at the schedule every few seconds,
and keeps a note in a file for as long as a repeating ``Recalibrate`` is in it. If it finds a new
master with none while the note is there, it submits the one that was lost.
"""

import argparse
import json
import logging
import sys
import threading
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sbc_lab.calibration import rescheduling
from sbc_lab.errors import InputError
from sbc_lab.files import MAX_TOML_BYTES, read_text, write_text

logger = logging.getLogger(__name__)

DEFAULT_PORT = 3279
NOTE_VERSION = 1
_NAME = "aqctl_sbc_recalibrate"
_TIMEOUT = 30.0


class Keeper:
    """What to do at each look at a master's `schedule`, which is its RPC target of that name."""

    def __init__(self, note: Path) -> None:
        self.note = note
        self._missed = False

    def noted(self) -> dict[str, Any] | None:
        """The pipeline, priority and expid of the run that should be in the schedule."""
        if not self.note.exists():
            return None
        try:
            run: dict[str, Any] = json.loads(read_text(self.note, MAX_TOML_BYTES))
            if run["version"] == NOTE_VERSION and {"pipeline", "priority", "expid"} <= run.keys():
                return run
        except (ValueError, KeyError, TypeError):
            pass
        raise InputError(f"{self.note}: is not a note of this program. Delete it, or name another.")

    def connected(self, schedule: Any) -> None:
        """The first look at a master."""
        self._missed = False
        if (run := self.noted()) and not rescheduling.chain(schedule.get_status()):
            rid = schedule.submit(run["pipeline"], run["expid"], run["priority"], None, False)
            logger.warning("The master had forgotten Recalibrate. Submitted it as RID %d.", rid)

    def look(self, schedule: Any) -> None:
        """Each later look. A run that leaves a living master's schedule was stopped on purpose."""
        status = schedule.get_status()
        if rids := rescheduling.chain(status):
            run = status[rids[0]]
            note = {
                "version": NOTE_VERSION,
                "pipeline": run["pipeline"],
                "priority": run["priority"],
            }
            note["expid"] = rescheduling.successor(run["expid"], 0)
            if note != self.noted():
                write_text(self.note, json.dumps(note))
        elif self._missed and self.noted():
            self.note.unlink()  # Not at the first look: a master empties its schedule as it stops.
        self._missed = not rids


class _Alive:
    def ping(self) -> bool:
        """For the controller manager."""
        return True


def _watch(keeper: Keeper, server: str, port: int, interval: float) -> None:
    from sipyco.pc_rpc import Client

    while True:
        try:
            schedule = Client(server, port, "schedule", timeout=_TIMEOUT)
            try:
                keeper.connected(schedule)
                while True:
                    keeper.look(schedule)
                    time.sleep(interval)
            finally:
                schedule.close_rpc()
        except InputError as error:
            logger.error("%s", error)
        except Exception as error:  # sipyco reports a lost connection as almost any error.
            logger.info("No answer from the master at %s:%d (%r).", server, port, error)
        time.sleep(interval)


def main() -> None:
    if find_spec("sipyco") is None:
        sys.exit(f"{_NAME} needs sipyco, which comes with ARTIQ. Run it in ARTIQ's environment.")
    from sipyco import common_args
    from sipyco.pc_rpc import simple_server_loop

    parser = argparse.ArgumentParser(prog=_NAME, description=__doc__)
    parser.add_argument("--note", type=Path, required=True, help="the file to keep the note in")
    parser.add_argument("--server", default="127.0.0.1", help="the master (default: %(default)s)")
    parser.add_argument(
        "--port-control", type=int, default=3251, help="its control port (default: %(default)d)"
    )
    parser.add_argument(
        "--interval", type=float, default=5.0, help="seconds between looks (default: %(default)g)"
    )
    common_args.simple_network_args(parser, DEFAULT_PORT)
    common_args.verbosity_args(parser)
    args = parser.parse_args()
    common_args.init_logger_from_args(args)
    if not 0 < args.interval <= 3600:
        parser.error("--interval must be above 0 and at most 3600 seconds")
    if not (0 < args.port < 2**16 and 0 < args.port_control < 2**16):
        parser.error("a port must be from 1 to 65535")
    keeper = Keeper(args.note)
    try:
        keeper.noted()
        watch = keeper, args.server, args.port_control, args.interval
        threading.Thread(target=_watch, args=watch, daemon=True).start()
        bind = common_args.bind_address_from_args(args)
        simple_server_loop({"recalibrate": _Alive()}, bind, args.port)
    except (InputError, OSError) as error:
        sys.exit(f"{_NAME}: {error}")


if __name__ == "__main__":
    main()
