"""The demo's results, as a table and as a report."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

import sim
from sbc_lab.analysis.figures import new_figure
from sbc_lab.analysis.plots import BLUE, RED
from sbc_lab.reports.html import Picture, Report, Section, Table
from sbc_lab.units import show, show_with_error

Signals = Mapping[str, Sequence[tuple[int, float]]]


@dataclass(frozen=True)
class Points:
    """Measured points with error bars, and the line that was predicted for them."""

    x: ArrayLike
    y: ArrayLike
    error: ArrayLike
    line_x: ArrayLike
    line_y: ArrayLike

    def draw(self, axes: Axes, colour: str, x_scale: float, label: str | None = None) -> None:
        x, line_x = (np.asarray(values) / x_scale for values in (self.x, self.line_x))
        axes.errorbar(x, self.y, self.error, fmt="o", ms=3, lw=0.7, color=colour)
        axes.plot(line_x, self.line_y, color=colour, lw=1, label=label)


@dataclass(frozen=True)
class Method:
    """One way to cool. `populations` are predicted, and like the true ones hold at the probe."""

    title: str
    schedule: tuple[sim.Stage, ...]
    elapsed_time: float
    result: sim.Result
    populations: NDArray[np.float64]
    true_populations: NDArray[np.float64]
    ground: tuple[float, float]
    predicted_ratio: float
    ratio: tuple[float, float]
    spectra: Mapping[str, Points]
    curve: Points


@dataclass(frozen=True)
class Demo:
    """`calibrations` are rows of name, first guess, value, error, true value and unit."""

    apparatus: sim.Apparatus
    calibrations: Sequence[tuple[str, float, float, float, float, str]]
    methods: Sequence[Method]
    shot_title: str
    shot: Signals


def _measured(value: float, error: float) -> str:
    return f"{value:.3f} ± {error:.3f}" if math.isfinite(value) else "not determined"


def comparison(demo: Demo) -> Table:
    """Predicted beside measured."""
    header = (
        *("Method", "Elapsed", "P0 predicted", "P0 measured", "P0 true"),
        *("Ratio n̄ predicted", "Ratio n̄ measured", "True n̄ predicted"),
    )
    rows = [
        (
            method.title,
            show(method.elapsed_time, "s", 3),
            f"{method.populations[0]:.4f}",
            _measured(*method.ground),
            f"{method.true_populations[0]:.4f}",
            f"{method.predicted_ratio:.3f}",
            _measured(*method.ratio),
            f"{method.result.nbar:.3f}",
        )
        for method in demo.methods
    ]
    caption = (
        "P0 is at the probe, after the shutter has closed: measured from a time-averaged red flop, "
        "which misses the few ions trapped where that sideband vanishes, and true as only a "
        "virtual ion can tell. The ratio n̄ is red / (blue − red) at the two "
        "sideband frequencies. It misses the hot tail that the true n̄ contains."
    )
    best = int(np.argmax([method.populations[0] for method in demo.methods]))
    return Table(header, rows, caption, best)


def _describe(stage: sim.Stage) -> str:
    if isinstance(stage, sim.Continuous):
        how = f"{show(stage.duration, 's', 3)} at {show(stage.rabi_854, 'Hz', 2)}"
    elif len(set(stage.times)) == 1:
        how = f"{len(stage.times)} × {show(stage.times[0], 's', 3)}"
    else:
        how = f"{len(stage.times)} free pulses in {show(stage.duration, 's', 3)}"
    return f"order {stage.order}: {how}"


def _spectra(demo: Demo) -> Figure:
    figure = new_figure(9, 2.8)
    panels = figure.subplots(1, len(demo.methods), sharey=True, squeeze=False)[0]
    for axes, method in zip(panels, demo.methods, strict=True):
        method.spectra["blue"].draw(axes, BLUE, 1e3, "blue")
        method.spectra["red"].draw(axes, RED, 1e3, "red")
        axes.set_title(method.title, fontsize="small")
    panels[0].set_ylabel("Excitation")
    panels[0].legend(fontsize="x-small", handlelength=1)
    figure.supxlabel("Detuning from the sideband (kHz)", fontsize="medium")
    return figure


def _curves(demo: Demo) -> Figure:
    figure = new_figure(9, 3.8)
    ratio, ground = figure.subplots(1, 2)
    for index, method in enumerate(demo.methods):
        method.curve.draw(ratio, f"C{index}", 1e-3)
        left = [1 - result.ground for result in method.result.history]
        ground.plot(np.asarray(method.curve.line_x) * 1e3, left, f"C{index}", label=method.title)
    ratio.set(xlabel="Cooling time (ms)", ylabel="Sideband-ratio n̄", yscale="log", ylim=(2e-3, 30))
    ground.set(xlabel="Cooling time (ms)", ylabel="1 − P0, predicted", yscale="log")
    ground.legend(fontsize="small")
    return figure


def _populations(demo: Demo) -> Figure:
    figure = new_figure(9, 3.8)
    axes = figure.subplots()
    size = min(len(method.true_populations) for method in demo.methods)
    levels = np.arange(size)
    axes.plot(levels, sim.thermal(demo.apparatus.initial_nbar, size), "k:", label="Doppler cooled")
    for index, method in enumerate(demo.methods):
        axes.plot(method.populations, f"C{index}", lw=1, label=method.title)
        axes.plot(levels[:12], method.true_populations[:12], f"C{index}o", ms=3)
    axes.set_xscale("symlog", linthresh=10)
    ticks = [n for n in (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if n < size]
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.set(xlabel="Fock state n", ylabel="Population", yscale="log")
    axes.set(xlim=(-0.3, size), ylim=(1e-8, 2))
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


_ROWS = {
    "ttl_397": "397",
    "ttl_866": "866",
    "shutter_854": "854 shutter",
    "dds_854.sw": "854 RF switch",
    "amplifier_gate": "Amplifier gate",
    "dds_729.sw": "729 RF switch",
    "dds_729.level": "729 RF level",
    "dds_729.frequency": "729 frequency",
    "pmt": "PMT gate",
}


def _timing(shot: Signals) -> Figure:
    figure = new_figure(9, 4.2)
    whole, detail = figure.subplots(1, 2, sharey=True, width_ratios=[3, 1])
    end = shot["pmt"][-1][0] * 1e-6
    for row, key in enumerate(reversed(_ROWS)):
        times, values = np.array([*shot[key], (end * 1.02e6, shot[key][-1][1])], dtype=float).T
        low = values[values > 0].min() if key.endswith("frequency") else 0.0
        heights = row + 0.7 * np.clip(values - low, 0, None) / ((values.max() - low) or 1)
        for axes in (whole, detail):
            axes.step(times * 1e-6, heights, where="post", lw=0.6, color=f"C{row}")
    rises = [time * 1e-6 for time, level in shot["dds_729.sw"] if level]
    middle = rises[len(rises) // 2]
    whole.set(xlim=(-0.02 * end, 1.02 * end), xlabel="Time (ms)")
    whole.set_yticks(np.arange(len(_ROWS)) + 0.35, list(reversed(_ROWS.values())))
    detail.set(xlim=(middle - 0.01, middle + 0.07), xlabel="Time (ms), enlarged")
    return figure


def report(demo: Demo) -> Report:
    """The whole page."""
    calibrations = [
        (name, show(guess, unit, 7), show_with_error(value, error, unit), show(true, unit, 7))
        for name, guess, value, error, true, unit in demo.calibrations
    ]
    schedules = [(m.title, "; ".join(map(_describe, m.schedule))) for m in demo.methods]
    lines = "Points are measured; lines are predicted, not fitted."
    time = show(sim.cooling_time(demo.methods[0].schedule), "s", 2)
    return Report(
        "Sideband cooling on the virtual lab",
        f"A virtual ⁴⁰Ca⁺ ion in a {show(demo.apparatus.mode_frequency, 'Hz', 3)} mode was cooled "
        f"from n̄ = {demo.apparatus.initial_nbar:.1f} for {time} by the four published methods, and "
        "by the best schedule found. Every measured number comes from photon counts, through the "
        "same ARTIQ experiments that a real lab runs. No physical ion was involved.",
        [
            Section("Results", [comparison(demo), Table(("Method", "Schedule"), schedules)]),
            Section(
                "Calibration",
                [
                    "The lab started from wrong first guesses. The 854's resonance and α come from "
                    "the rate at which it quenches D5/2.",
                    Table(("Name", "First guess", "Calibrated", "True"), calibrations),
                ],
            ),
            Section("Sideband spectra", [Picture(_spectra(demo), f"After cooling. {lines}")]),
            Section(
                "Cooling curves",
                [Picture(_curves(demo), f"Each schedule, cut short at each time. {lines}")],
            ),
            Section(
                "Fock populations",
                [
                    Picture(
                        _populations(demo),
                        "Lines are predicted. Dots are the virtual ion's, which also leaks into "
                        "the other ground state and is not cooled while it is there.",
                    )
                ],
            ),
            Section(
                "One shot",
                [
                    Picture(
                        _timing(demo.shot),
                        f"{demo.shot_title}, as the crate put it out: Doppler cooling, pumping, "
                        "sideband cooling with re-pumping, the probe, and detection.",
                    )
                ],
            ),
        ],
    )
