"""Continuous cooling against the 854's settings, and against the split between two orders."""

from dataclasses import replace

import numpy as np

import sim
from sbc_lab.analysis.figures import new_figure
from sbc_lab.reports.html import Picture, Section, Table
from sbc_lab.reports.study.case import Case
from sbc_lab.reports.study.sheet import Chapter, finish, sheet
from sbc_lab.units import show

RABI_LABEL = "854 Rabi frequency (MHz)"
DETUNING_LABEL = "854 detuning (MHz)"
MAX_DETUNING = 40e6  # A good three half-widths of the 854 line.


def rabi_and_detuning(case: Case) -> Chapter:
    """P0 over the plane of the 854's Rabi frequency and detuning."""
    best = case.best_stage(1, "ground", 2 * case.time / 3)
    plane = sim.cooling_map(
        case.apparatus,
        time=best.duration,
        rabi_854=case.grid(0.3, 2.2, 31) ** 2 * best.rabi_854,  # Denser where P0 changes fastest.
        detuning_854=case.grid(-MAX_DETUNING, MAX_DETUNING, 27),
        model=case.model,
    )
    figure = new_figure(7.5, 4.4)
    axes = figure.subplots()
    filled = axes.contourf(plane.detuning_854 / 1e6, plane.rabi_854 / 1e6, plane.ground.T, 10)
    figure.colorbar(filled, label="P0")
    axes.plot(0, best.rabi_854 / 1e6, "+", color="black", ms=10)
    finish(axes, DETUNING_LABEL, RABI_LABEL)
    rows = (
        (plane.rabi_854[j], plane.detuning_854[i], plane.ground[i, j], plane.nbar[i, j])
        for i, j in np.ndindex(plane.ground.shape)
    )
    blocks = (
        f"After {show(best.duration, 's')} on the first order, the best setting on resonance is "
        f"{show(best.rabi_854, 'Hz', 3)} (the cross), with P0 = "
        f"{case.simulate([best]).ground:.4f}. Off resonance, the best Rabi frequency is higher.",
        Picture(figure, "P0, with the 729 on the sideband as the 854's light shift leaves it."),
        sheet("map_854", "rabi_854,detuning_854,ground,nbar", rows),
    )
    return Chapter(Section("854 Rabi frequency and detuning", blocks))


def slices(case: Case) -> Chapter:
    """Both objectives on both orders against the 854's Rabi frequency, on resonance."""
    figure = new_figure(9.5, 6.4)
    panels = figure.subplots(2, 2, sharex=True)
    rabis = case.grid(0.1, 4, 61) * case.first_order.rabi_854
    rows, optima, table = [], [], []
    for (upper, lower), order in zip(panels.T, (1, 2), strict=True):
        for index, time in enumerate(case.time * np.array([1, 2, 3]) / 3):
            stages = [case.best_stage(order, goal, time) for goal in ("ground", "nbar")]
            results = [case.simulate([replace(stages[0], rabi_854=rabi)]) for rabi in rabis]
            rows += [
                (order, time, x, r.ground, r.nbar) for x, r in zip(rabis, results, strict=True)
            ]
            cells = [str(order), show(time, "s", 3)]
            for axes, goal, stage in zip((upper, lower), ("ground", "nbar"), stages, strict=True):
                curve = [getattr(result, goal) for result in results]
                reached = getattr(case.simulate([stage]), goal)
                axes.plot(rabis / 1e6, curve, color=f"C{index}", label=show(time, "s", 3))
                if stage.rabi_854 <= rabis[-1]:
                    axes.plot(stage.rabi_854 / 1e6, reached, "o", color=f"C{index}")
                optima.append((order, time, goal, stage.rabi_854, reached))
                cells += [show(stage.rabi_854, "Hz", 3), f"{reached:.4g}"]
            table.append(cells)
        finish(upper, "", "P0", f"Order {order}")
        finish(lower, RABI_LABEL, "n̄")
    blocks = (
        "The best Rabi frequency depends on the order, on the cooling time, and on whether the aim "
        "is a high P0 or a low n̄. The second order alone cannot empty n = 1.",
        Picture(figure, "One continuous stage with the 854 on resonance. Dots mark the optima."),
        Table(["Order", "Time", "Best for P0", "P0", "Best for n̄", "n̄"], table),
        sheet("slices_854", "order,time,rabi_854,ground,nbar", rows),
        sheet("optima_854", "order,time,objective,rabi_854,reached", optima),
    )
    return Chapter(Section("854 Rabi frequency: both objectives, both orders", blocks))


def time_split(case: Case) -> Chapter:
    """How to share the time between the second order and the first."""
    shares = case.grid(0, 1, 41)
    results = [case.simulate(case.split(share, case.time)) for share in shares]
    best = case.best_share(case.time)
    figure = new_figure(9.5, 3.4)
    left, right = figure.subplots(1, 2)
    left.plot(100 * shares, [1 - result.ground for result in results])
    right.plot(100 * shares, [result.nbar for result in results])
    for axes, label in ((left, "1 − P0"), (right, "n̄")):
        axes.axvline(100 * best, color="0.4", ls=":")
        finish(axes, "Time on the second order (%)", label, log=True)
    second, first = (show(stage.rabi_854, "Hz", 3) for stage in case.two_stages)
    rows = ((s, r.ground, r.nbar) for s, r in zip(shares, results, strict=True))
    blocks = (
        f"With the 854 at {second} on the second order and {first} on the first, P0 is highest "
        f"when the second order gets {best:.0%} of {show(case.time, 's')}.",
        Picture(figure, "Continuous cooling on the second order, then on the first."),
        sheet("time_split", "share_second_order,ground,nbar", rows),
    )
    return Chapter(Section("Time split", blocks), {"share_second_order": best})
