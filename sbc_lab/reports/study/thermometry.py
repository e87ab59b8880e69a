"""What sideband thermometry would read, beside the truth."""

import numpy as np

import sim
from sbc_lab.analysis.figures import new_figure
from sbc_lab.analysis.plots import BLUE, RED
from sbc_lab.reports.html import Picture, Section, Table
from sbc_lab.reports.study.case import CONTINUOUS, CONTINUOUS_TWO, PULSED, PULSED_TWO, Case
from sbc_lab.reports.study.populations import TIME_LABEL
from sbc_lab.reports.study.sheet import Chapter, finish, line_style, sheet
from sbc_lab.units import show

READINGS = {"True n̄": "C0", "Sideband ratio, no noise": "C1", "Sideband ratio, with noise": "C2"}


def readings(result: sim.Result) -> tuple[float, float, float]:
    """The three values of n̄ that `READINGS` names."""
    clean = sim.sideband_ratio(result.apparatus, result.populations, noise=False)
    return result.nbar, clean, result.nbar_sbr


def sidebands(case: Case) -> Chapter:
    """The spectra that a probe would show part of the way through cooling, and at its end."""
    times = [case.time / 3, case.time]
    figure = new_figure(9.5, 3.8)
    history = case.simulate(case.methods[CONTINUOUS], times).history
    rows = []
    for axes, time, result in zip(figure.subplots(1, 2, sharey=True), times, history, strict=True):
        for order, name, colour in ((1, "Blue", BLUE), (-1, "Red", RED)):
            noisy, clean = (
                sim.fit_sideband(case.apparatus, result.populations, order, noise=noise)
                for noise in (True, False)
            )
            x = noisy.detunings / 1e3
            axes.plot(x, clean.profile, color="0.6", lw=1, label="No noise" if order < 0 else None)
            axes.plot(x, noisy.profile, ".", color=colour, ms=4, label=name)
            axes.plot(x, noisy.fitted, color=colour, lw=1)
            curves = zip(noisy.detunings, clean.profile, noisy.profile, noisy.fitted, strict=True)
            rows += [(time, order, *row) for row in curves]
        title = f"After {show(time, 's', 3)}: reads {result.nbar_sbr:.3g}, true n̄ {result.nbar:.3g}"
        finish(axes, "Detuning from the sideband (kHz)", "Excitation", title)
    apparatus = case.apparatus
    blocks = (
        f"The probe lasts {show(sim.probe_time(apparatus), 's', 3)}, the ground state's blue π "
        f"time. Read-out noise is a floor of {apparatus.readout_floor:g} and a contrast of "
        f"{apparatus.readout_contrast:g}.",
        Picture(
            figure, "After continuous first-order cooling. Coloured lines are Lorentzian fits."
        ),
        sheet("sidebands", "time,order,detuning,no_noise,with_noise,lorentzian", rows),
    )
    return Chapter(Section("Simulated sidebands", blocks))


def cooling_curves(case: Case) -> Chapter:
    """True against sideband-ratio n̄. Two-order schedules are found anew for each time."""
    dense, sparse = case.grid(0, case.time, 31)[1:], case.grid(0, case.time, 11)[1:]
    curves = {
        CONTINUOUS: (dense, case.simulate(case.methods[CONTINUOUS], dense).history),
        PULSED: (dense, case.simulate(case.methods[PULSED], dense).history),
        CONTINUOUS_TWO: (
            sparse,
            [case.simulate(case.split(case.best_share(t), t)) for t in sparse],
        ),
        PULSED_TWO: (sparse, [case.simulate(case.pulses([2, 1], t)) for t in sparse]),
    }
    figure = new_figure(9.5, 4)
    single, double = figure.subplots(1, 2, sharey=True)
    rows, table = [], []
    for method, (times, results) in curves.items():
        axes = single if method in (CONTINUOUS, PULSED) else double
        values = np.array([readings(result) for result in results])
        for (name, colour), curve in zip(READINGS.items(), values.T, strict=True):
            label = name if method == CONTINUOUS_TWO else None
            axes.plot(1e3 * times, curve, line_style(method), color=colour, label=label)
        rows += [(method, time, *row) for time, row in zip(times, values, strict=True)]
        table.append([method, *(f"{value:.3g}" for value in values[-1])])
    finish(single, TIME_LABEL, "n̄", "First order: one schedule, stopped early", log=True)
    finish(double, TIME_LABEL, "", "Orders 2 and 1: a schedule for each time", log=True)
    blocks = (
        "The sideband ratio assumes a thermal state, so it misses a hot tail and reads too low. "
        "The noise floor counts towards both heights, so it also never reads zero.",
        Picture(figure, "Solid lines are continuous cooling, and dashed lines pulsed."),
        Table([f"After {show(case.time, 's')}", *READINGS], table),
        sheet("cooling_curves", "method,time,nbar,nbar_sbr_no_noise,nbar_sbr", rows),
    )
    return Chapter(Section("True against sideband-ratio n̄", blocks))
