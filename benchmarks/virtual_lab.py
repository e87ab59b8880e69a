"""How long scans take on the virtual lab, beside how long the same scans take in the lab.

python -m benchmarks.virtual_lab

The time here is CPU time, and includes solving the ion and fitting. Optimising is timed apart: it
happens in ``prepare()``, takes as long in a real lab, and is no part of the lab time. A cold start
is counted whole, with its fits, predictions and optimising.
"""

import logging
import tempfile
import time
from pathlib import Path
from typing import Any

from sbc_lab import offline
from sbc_lab.lab import folder

EXAMPLES = ("paper", "surface", "pair")
SCANS: list[tuple[str, dict[str, Any]]] = [
    ("SidebandThermometry", {"method": "continuous"}),
    ("SidebandThermometry", {"method": "pulsed"}),
    ("CoolingCurve", {"method": "continuous", "orders": "1"}),
    ("CoolingCurve", {"method": "pulsed", "orders": "1"}),
    ("CoolingCurve", {"method": "continuous", "orders": "2,1"}),
    ("CoolingCurve", {"method": "pulsed", "orders": "2,1"}),
    ("CoolingScan", {}),
    ("Ramsey", {}),
]


def main() -> None:
    logging.disable(logging.WARNING)
    offline.install()
    from sbc_lab.virtual.session import Session

    with tempfile.TemporaryDirectory() as scratch:
        folder.create(Path(scratch))
        session = Session(Path(scratch), seed=0)
        session.run("Cooling", {"cooling_time": 1e-3, "shots": 20})  # Loads every module.
        print("| experiment | arguments | in the lab | here | ratio | optimising |")
        for name, arguments in SCANS:
            start = time.process_time()
            with session.worker(session.find(name), arguments, session.device_db) as built:
                built[0].prepare()
            optimising = time.process_time() - start
            lab = session.run(name, arguments).lab_seconds
            here = time.process_time() - start - optimising
            given = " ".join(f"{key}={value}" for key, value in arguments.items())
            print(
                f"| `{name}` | {given} | {lab:.0f} s | {here:.1f} s | {lab / here:.0f} "
                f"| {optimising:.1f} s |"
            )
    print("\n| cold start | in the lab | here | ratio |")
    for example in EXAMPLES:
        with tempfile.TemporaryDirectory() as scratch:
            folder.create(Path(scratch), example)
            session, start = Session(Path(scratch), seed=0), time.process_time()
            lab = session.run("Recalibrate", {"force": True, "repeat": False}).lab_seconds
            here = time.process_time() - start
            print(f"| `{example}` | {lab:.0f} s | {here:.1f} s | {lab / here:.0f} |")


if __name__ == "__main__":
    main()
