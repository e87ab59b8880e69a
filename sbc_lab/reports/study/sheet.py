"""The numbers behind a figure, as CSV, and the look that the figures share."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from matplotlib.axes import Axes

from sbc_lab.reports.html import Download, Section


@dataclass(frozen=True)
class Chapter:
    """A section of the report, and its headline `numbers` in SI units."""

    section: Section
    numbers: Mapping[str, object] = field(default_factory=dict)


def sheet(name: str, header: str, rows: Iterable[Iterable[object]]) -> Download:
    """A CSV file. `header` is the column names, with commas between them."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header.split(","))
    writer.writerows([f"{c:.8g}" if isinstance(c, float) else c for c in row] for row in rows)
    return Download(f"{name}.csv", text.getvalue())


def line_style(method: str) -> str:
    """Solid for continuous cooling and dashed for pulsed, as in the paper."""
    return "--" if method.startswith("Pulsed") else "-"


def finish(axes: Axes, x_label: str, y_label: str, title: str = "", log: bool = False) -> None:
    """Label a panel, with a legend if a line has a name. `log` applies beyond a range of twenty."""
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.25)
    if log and axes.dataLim.y1 > 20 * axes.dataLim.minposy:
        axes.set_yscale("log")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", framealpha=0.85)
