"""One calibration against time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sbc_lab.analysis.figures import new_figure, plain
from sbc_lab.lab.record_text import show_value
from sbc_lab.lab.records import Record

_STYLES = {"measured": ("o", "C0"), "checked": ("|", "C2"), "rollback": ("X", "C3")}


def history_figure(records: Sequence[Record]) -> Figure:
    """The records of one name, oldest first, as differences from the newest."""
    last = records[-1]
    times = np.array([round(1e3 * record.time) for record in records], dtype="datetime64[ms]")
    changes = np.array([record.value - last.value for record in records])
    errors = np.array([record.error for record in records])
    kinds = np.array([record.kind for record in records])

    figure = new_figure()
    axes = figure.add_subplot()
    axes.step(times, changes, where="post", color="0.7", lw=1, label="in use")
    for kind, (marker, colour) in _STYLES.items():
        if (these := kinds == kind).any():
            bars = errors[these] if kind == "measured" else None
            axes.errorbar(
                times[these], changes[these], bars, fmt=marker, color=colour, ms=5, lw=1, label=kind
            )
    if np.ptp(times) < np.timedelta64(1, "m"):  # Matplotlib would widen one instant to four years.
        margin = np.timedelta64(1, "m")
        axes.set_xlim(times.min() - margin, times.max() + margin)
    locator = AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    if last.unit:
        axes.yaxis.set_major_formatter(EngFormatter(plain(last.unit)))
    axes.set(
        title=plain(f"{last.name} ({'virtual' if last.virtual else 'real'} lab)"),
        xlabel="Time (UTC)",
        ylabel=plain(f"Difference from {show_value(last.value, None, last.unit)}"),
    )
    figure.legend(loc="outside right upper", fontsize="small")
    return figure
