"""Where the population is: before cooling, on the way, and in a stiffer trap."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

import sim
from sbc_lab.analysis.figures import new_figure
from sbc_lab.reports.html import Picture, Section
from sbc_lab.reports.study.case import CONTINUOUS, CONTINUOUS_TWO, PULSED, PULSED_TWO, Case
from sbc_lab.reports.study.sheet import Chapter, finish, line_style, sheet
from sbc_lab.units import show

TIME_LABEL = "Cooling time (ms)"
_LOW_LEVELS = 3
_HISTORY_HEADER = "method,time,p0,p1,p2,nbar"


def _levels_shown(case: Case) -> int:
    return max(sim.cutoff(case.apparatus.initial_nbar, 5e-4), 12)


def couplings(case: Case) -> Chapter:
    """The strength of each red sideband, over the Doppler-cooled distribution."""
    eta, nbar, size = case.apparatus.eta_729, case.apparatus.initial_nbar, _levels_shown(case)
    levels, thermal = np.arange(size), sim.thermal(nbar, size)
    strengths = [sim.coupling(eta, -order, size) for order in range(4)]
    figure = new_figure(7.5, 3.8)
    axes = figure.subplots()
    shade = axes.twinx()
    shade.fill_between(levels, thermal, color="0.5", alpha=0.25, lw=0)
    shade.set(ylabel="Thermal population (shaded)", ylim=(0, None))
    for order, strength in enumerate(strengths):
        axes.plot(levels, strength, label=f"Red sideband {order}" if order else "Carrier")
    axes.set(xlim=(0, size - 1), ylim=(0, 1))
    finish(axes, "Fock state n", "Ω(n, n − m) / Ω₀")

    def share_from(level: float) -> float:
        return float((nbar / (nbar + 1)) ** max(np.ceil(level), 0))

    outside = share_from((1 / eta**2 - 1) / 2)
    text = (
        f"With η = {eta:.4f} and n̄ = {nbar:.3g}, {outside:.1%} of the population is outside the "
        "Lamb-Dicke regime: η²(2n + 1) ≥ 1."
    )
    first = strengths[1]
    minima = np.flatnonzero((first[1:-1] < first[:-2]) & (first[1:-1] < first[2:])) + 1
    if minima.size:
        text += (
            f" The first red sideband vanishes near n = {minima[0]}, and so cannot cool the "
            f"{share_from(minima[0]):.2%} from there up."
        )
    rows = zip(levels, thermal, *strengths, strict=True)
    blocks = (
        text,
        Picture(figure, "Exact couplings, with no Lamb-Dicke expansion."),
        sheet("couplings", "n,thermal,carrier,red_1,red_2,red_3", rows),
    )
    return Chapter(Section("Coupling strengths", blocks), {"eta": eta})


def distributions(case: Case) -> Chapter:
    """Fock distributions as first-order cooling goes on."""
    times, size = case.time * np.arange(4) / 3, _levels_shown(case)
    figure = new_figure(9.5, 4)
    panels = figure.subplots(1, 2, sharey=True)
    rows = []
    for axes, method in zip(panels, (CONTINUOUS, PULSED), strict=True):
        history = case.simulate(case.methods[method], times).history
        for time, result in zip(times, history, strict=True):
            shown = result.populations[:size]
            axes.plot(np.maximum(shown, 1e-12), label=show(time, "s", 3))
            rows += [(method, time, n, p) for n, p in enumerate(shown)]
        axes.plot(sim.thermal(history[-1].nbar, size), "k:", label="Thermal, of the last n̄")
        axes.set(yscale="log", ylim=(1e-8, 2), xlim=(-size / 50, size))
        finish(axes, "Fock state n", "Population" if method == CONTINUOUS else "", method)
    final = case.simulate(case.methods[CONTINUOUS])
    blocks = (
        f"Continuous cooling ends with P0 = {final.ground:.4f} and n̄ = {final.nbar:.3g}, and "
        f"{final.populations[6:].sum():.2%} above n = 5. A thermal state of that n̄ would have "
        f"P0 = {1 / (1 + final.nbar):.4f}.",
        Picture(figure, "Fock distributions after stopping at each time."),
        sheet("fock_distributions", "method,time,n,population", rows),
    )
    return Chapter(Section("Fock distributions", blocks))


def _draw_histories(
    case: Case, schedules: Mapping[str, sim.Schedule], low: Axes, mean: Axes, title: str
) -> list[Sequence[object]]:
    """Draw the lowest populations and n̄ against time, and return the rows of their sheet."""
    times = case.grid(0, case.time, 61)
    rows: list[Sequence[object]] = []
    for index, (method, stages) in enumerate(schedules.items()):
        history, style = case.simulate(stages, times).history, line_style(method)
        populations = np.array([result.populations[:_LOW_LEVELS] for result in history])
        nbars = [result.nbar for result in history]
        for n, curve in enumerate(populations.T):
            low.plot(1e3 * times, curve, style, color=f"C{n}", label=None if index else f"n = {n}")
        mean.plot(1e3 * times, nbars, style, color="0.15", label=method.split(",")[0])
        rows += [(method, *row) for row in zip(times, *populations.T, nbars, strict=True)]
    finish(low, TIME_LABEL, "Population", title)
    finish(mean, TIME_LABEL, "n̄", log=True)
    return rows


def low_lying(case: Case) -> Chapter:
    """The lowest Fock states against time, for all four methods."""
    figure = new_figure(9.5, 6.4)
    panels = figure.subplots(2, 2, sharey="row").T
    pairs = {"First order": (CONTINUOUS, PULSED), "Orders 2 and 1": (CONTINUOUS_TWO, PULSED_TWO)}
    rows: list[Sequence[object]] = []
    for (low, mean), (title, names) in zip(panels, pairs.items(), strict=True):
        rows += _draw_histories(case, {n: case.methods[n] for n in names}, low, mean, title)
    blocks = (
        f"Each schedule is set up for {show(case.time, 's')} and stopped early. The second "
        "order does little for P0 itself: it brings hot states within reach of the first.",
        Picture(figure, "Solid lines are continuous cooling, and dashed lines pulsed."),
        sheet("low_lying", _HISTORY_HEADER, rows),
    )
    return Chapter(Section("Low-lying populations against time", blocks))


def lamb_dicke(case: Case) -> Chapter:
    """The same lasers on the paper's stiffer trap."""
    stiff = replace(
        case, apparatus=replace(case.apparatus, mode_frequency=2.23e6, initial_nbar=5.0)
    )
    schedules = {CONTINUOUS: (stiff.first_order,), PULSED: stiff.pulses([1], stiff.time)}
    figure = new_figure(9.5, 3.6)
    low, mean = figure.subplots(1, 2)
    rows = _draw_histories(stiff, schedules, low, mean, "")
    continuous, pulsed = (stiff.simulate(stages).ground for stages in schedules.values())
    apparatus = stiff.apparatus
    blocks = (
        f"With the mode at {show(apparatus.mode_frequency, 'Hz')} and n̄ = "
        f"{apparatus.initial_nbar:g}, these lasers have η = {apparatus.eta_729:.4f}. First-order "
        f"cooling then leaves 1 − P0 = {1 - continuous:.2g} if continuous, and {1 - pulsed:.2g} "
        "if pulsed.",
        Picture(figure, "Solid lines are continuous cooling, and dashed lines pulsed."),
        sheet("lamb_dicke", _HISTORY_HEADER, rows),
    )
    return Chapter(Section("The Lamb-Dicke case", blocks))
