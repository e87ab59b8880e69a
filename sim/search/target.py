"""The shortest schedule that reaches a ground-state population, or the reason why none does."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sim.hardware import Hardware, elapsed_time
from sim.ion.apparatus import Apparatus
from sim.ion.fock import coupling
from sim.schedule import Pulsed, Stage, cooling_time
from sim.search.goal import UnreachableTarget
from sim.search.plan import Budget, Part, Plan
from sim.search.polish import fit, stretch
from sim.search.problem import Problem
from sim.solvers.simulation import Initial, Result, simulate

_PRECISION = 0.004  # of the time
_ROUNDS = 16
_STALLED = 0.1  # half as much time again must improve the odds by this much
_MAX_TIME = 0.5


def clock(hardware: Hardware, total: float) -> Budget:
    """A budget of elapsed time, in units of 729 time with its share of the re-pumping."""
    dilation = 1 + hardware.repump_cost / hardware.repump_interval
    return Budget(total, 1.0, hardware.quench_time / dilation, hardware.write_time / dilation)


def first_guess(problem: Problem, target: float) -> float:
    """About the 729 time that `target` needs."""
    return min(sum(problem.needs(mode, target) for mode in problem.cooled), _MAX_TIME / 4)


def shortest(
    problem: Problem,
    target: float,
    total: float,
    search: Callable[[Budget], Plan],
    refine: Callable[[Plan, Budget], Plan],
) -> list[Part]:
    """The quickest plan whose finished schedule reaches `target`, starting from a budget `total`.

    The score is nearly linear in time, so a secant method needs few rounds. Each one runs
    `search` after a long step, `refine` after a short one, and only rescales after a tiny one.
    """
    hardware, goal = problem.hardware, problem.score_of(1 - target)
    least = 2 * (hardware.min_time + hardware.resolution + hardware.quench_time)
    tried: list[tuple[float, float, Plan]] = []
    reached: list[tuple[float, Plan]] = []
    step, total = math.inf, max(total, least)
    plan: Plan = []
    for _ in range(_ROUNDS):
        budget = clock(hardware, total)
        if abs(step) > 0.3:
            plan = search(budget)
        elif abs(step) > 0.015:
            plan = refine(stretch(problem, plan, budget), budget)
        else:
            plan = fit(problem, plan, budget)
        stages = problem.stages(plan)
        loss = problem.exact_loss(stages)
        score = problem.score_of(loss)
        if loss <= 1 - target:
            reached.append((elapsed_time(stages, hardware), plan))
        shorter = [old for time, old, _ in tried if time < total / 1.45]
        if not reached and (total >= _MAX_TIME or (shorter and score > min(shorter) - _STALLED)):
            tried.append((total, score, plan))
            break

        slope = -max(1.0, 1 - score)
        if far := [point for point in tried if abs(math.log(total / point[0])) > 0.01]:
            slope = min((score - far[-1][1]) / math.log(total / far[-1][0]), -0.05)
        tried.append((total, score, plan))
        step = float(np.clip((goal - score) / slope + _PRECISION / 2, -1.0, 0.7))
        if loss <= 1 - target and (step > -_PRECISION or total <= least):
            break
        if not reached and len(tried) > 6:
            step = max(step, 0.002 * 2.5 ** (len(tried) - 6))  # stop creeping up on it
        total = min(max(total * math.exp(step), least), _MAX_TIME)
    if not reached:
        raise _unreachable(problem, target, problem.stages(min(tried, key=lambda t: t[1])[2]))
    return list(min(reached, key=lambda pair: pair[0])[1])


def _unreachable(problem: Problem, target: float, stages: tuple[Stage, ...]) -> UnreachableTarget:
    """Name what costs the best schedule most, by taking each cause away in turn."""
    apparatus, model, initial = problem.apparatus, problem.model, problem.initial

    def reached(apparatus: Apparatus, initial: Initial = initial) -> Result:
        return simulate(apparatus, stages, model, initial=initial, wait=problem.hardware.dark_time)

    result, ground = reached(apparatus), 1 - problem.exact_loss(stages)
    nominal = result.ground_of(problem.cooled)
    causes = {}
    for name in problem.cooled:
        where = f" of the mode {name}" * problem.several
        orders = sorted({stage.order for stage in stages if stage.mode == name}) or [1]
        own = result.modes[name]
        # Population beyond the first minimum of the strongest sideband is stuck there.
        size, eta = len(own.populations), own.apparatus.eta_729
        strongest = np.max([coupling(eta, -m, size) for m in orders], axis=0)
        weak = np.flatnonzero((strongest < 0.05) & (np.maximum.accumulate(strongest) > 0.25))
        if weak.size:
            causes[
                f"population trapped near n = {weak[0]}{where}, where these sidebands vanish "
                "(add a higher order)"
            ] = float(own.populations[int(0.7 * weak[0]) :].sum())
        if orders[0] > 1:
            causes[f"population below n = {orders[0]}{where}, which only the first order cools"] = (
                float(own.populations[1 : orders[0]].sum())
            )
    if model == "realistic":
        others = tuple(replace(mode, heating_rate=0) for mode in apparatus.other_modes)
        unheated = replace(apparatus, heating_rate=0, other_modes=others)
        quiet = unheated, replace(apparatus, linewidth_729=0)
        cold, narrow = (reached(a).ground_of(problem.cooled) for a in quiet)
        rates = ", ".join(f"{apparatus.modes[name].heating_rate:g}" for name in problem.cooled)
        causes[f"heating, at {rates} quanta/s"] = cold - nominal
        causes[f"the 729 linewidth, {apparatus.linewidth_729:g} Hz"] = narrow - nominal
        still = reached(replace(unheated, linewidth_729=0), dict.fromkeys(problem.cooled, (1.0,)))
        causes["off-resonant excitation and recoil (lower the 729 Rabi frequency)"] = (
            1 - still.ground_of(problem.cooled)
        )
    if problem.robust:
        causes["the calibrations' uncertainty"] = nominal - ground
    pulses = sum(len(stage.times) for stage in stages if isinstance(stage, Pulsed))
    rest = "the time allowed"
    if pulses >= 0.9 * problem.hardware.max_pulses:
        rest = f"the limit of {problem.hardware.max_pulses} pulses"
    causes[rest] = 1 - ground - sum(max(loss, 0) for loss in causes.values())

    ranked = sorted(causes.items(), key=lambda cause: -cause[1])
    named = [f"{name}: {loss:.2g}" for name, loss in ranked if loss >= 0.1 * ranked[0][1]]
    return UnreachableTarget(
        f"target {target} cannot be reached: the best schedule found gives P0 = {ground:.6f} in "
        f"{cooling_time(stages) * 1e3:.3g} ms. It is limited by {'; '.join(named)}.",
        ground,
    )
