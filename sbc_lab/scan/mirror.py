"""A copy of the records in ARTIQ's persistent datasets. Nothing reads it back."""

import json
import math
import time
from dataclasses import asdict
from typing import Any

from sbc_lab.lab import Lab, graph


def publish(environment: Any, lab: Lab) -> None:
    """Set ``sbc.calibration.NAME`` (NaN with no record), and the table that the applet shows."""
    rows = graph.states(lab)
    table = {"wall_time": time.time(), "rows": [asdict(row) for row in rows]}
    datasets: dict[str, Any] = {"sbc.calibrations": json.dumps(table)}
    for row in rows:
        datasets[f"sbc.calibration.{row.name}"] = math.nan if row.state == "guess" else row.value
    for key, value in datasets.items():
        environment.set_dataset(key, value, persist=True, archive=False)
