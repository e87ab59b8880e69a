"""The figures that Reed, Qi and Brown quote (arXiv:2403.04891), worked out again."""

from dataclasses import replace

import sim
from sbc_lab.reports.html import Section, Table
from sbc_lab.reports.study.case import Case
from sbc_lab.reports.study.sheet import Chapter, sheet
from sbc_lab.units import show


def quoted_figures(case: Case) -> Chapter:
    """Each at the paper's own times and settings, whatever time the rest of the study uses."""
    case = replace(case, time=3e-3, hardware=sim.Hardware())
    (pulses,) = case.optimize_pulsed(time=None, pulses=131, objective="nbar").stages
    assert isinstance(pulses, sim.Pulsed)
    second = case.best_stage(2, "nbar", 2e-3)
    held = replace(case, hardware=sim.Hardware(rabi_854_range=(0.9e6, 0.9e6)))
    figures = {
        "pulse_time": ("Pulse time for the lowest n̄, 131 pulses", "s", 22.9e-6, pulses.times[0]),
        "rabi_854_3ms": ("854 for the highest P0 in 3 ms", "Hz", 1.34e6, case.first_order.rabi_854),
        "rabi_854_1ms": (
            "854 for the highest P0 in 1 ms (measured in the paper)", "Hz", 0.9e6,
            case.best_stage(1, "ground", 1e-3).rabi_854,
        ),
        "rabi_854_second_order": (
            "854 for the lowest n̄ in 2 ms on the second order", "Hz", 0.9e6, second.rabi_854,
        ),
        "nbar_second_order": ("n̄ after those 2 ms", "", 6.0, case.simulate([second]).nbar),
        "rabi_854_from_nbar_6": (
            "854 for the highest P0 in 1 ms from n̄ = 6", "Hz", 0.9e6,
            case.starting_at(6).best_stage(1, "ground", 1e-3).rabi_854,
        ),
        "share_second_order": (
            "Share of 3 ms on the second order, both at 0.9 MHz", "", 0.7, held.best_share(3e-3),
        ),
    }  # fmt: skip
    text = "The paper is Reed, Qi and Brown, arXiv:2403.04891. "
    if case.apparatus != sim.Apparatus():
        text += "This apparatus is not the paper's, so the figures need not agree. "
    if case.model == "published":
        text += (
            "The published model weights the 854 by its own carrier matrix element. That is "
            "inferred from the paper's figures; run a lab on the realistic model."
        )
    else:
        text += f"This is the {case.model} model; --model published is the paper's."
    table = [
        [name, show(quoted, u, 3), show(ours, u, 3)] for name, u, quoted, ours in figures.values()
    ]
    rows = ((key, quoted, ours) for key, (_, _, quoted, ours) in figures.items())
    blocks = (
        text,
        Table(["Quantity", "The paper", "Here"], table),
        sheet("paper", "quantity,paper,here", rows),
    )
    numbers = {key: {"paper": row[2], "here": row[3]} for key, row in figures.items()}
    return Chapter(Section("Beside the paper", blocks), {"paper": numbers})
