"""Find schedules. Every search is deterministic, and stays inside the `Hardware` that it is given.

The optimisers share these keywords:

`time`
    The 729 time to spend, in seconds.
`target`
    Instead of `time`: the P0 to reach in the shortest `elapsed_time`. If nothing does,
    `UnreachableTarget` says what limits it.
`objective`
    ``ground`` maximises P0; ``nbar`` minimises the mean phonon number.
`robust`
    An `Uncertainty`. The objective, or the target, is then its mean over those errors.
`initial`
    Fock populations to start from, instead of the apparatus's thermal state.

In the `realistic` model, each stage's `detuning_729` cancels the Stark shift of its lowest state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sim._types import number, whole
from sim.hardware import Hardware, Uncertainty
from sim.ion.apparatus import Apparatus
from sim.schedule import MAX_ORDER, Stage
from sim.search.goal import Progress
from sim.solvers.simulation import Initial, Result, simulate
from sim.threads import one_thread

if TYPE_CHECKING:
    from sim.search.problem import Problem


_HARDWARE = Hardware()
MAX_STAGES = 12
_MAX_TIME = 1.0


@dataclass(frozen=True)
class Optimum:
    """The best `stages` found, and the `result` of simulating them on the nominal apparatus.

    The result includes the heating in the hardware's `dark_time`.
    """

    stages: tuple[Stage, ...]
    result: Result


@one_thread
def optimize_pulsed(
    apparatus: Apparatus,
    *,
    time: float | None = None,
    pulses: int | None = None,
    target: float | None = None,
    orders: Sequence[int] = (1,),
    objective: str = "ground",
    model: str = "realistic",
    free: bool = False,
    hardware: Hardware = _HARDWARE,
    robust: Uncertainty | None = None,
    initial: Initial = None,
    modes: Sequence[str] | None = None,
) -> Optimum:
    """The best pulse count and pulse time for each of `orders`, in that sequence.

    Give a `time`, a total number of `pulses`, or a `target`. With `free`, every pulse has its own
    length. An order that does not pay gets no stage.
    """
    _check_goal(hardware, objective, time=time, pulses=pulses, target=target)
    orders = _check_orders(orders)
    from sim.search import methods
    from sim.search.problem import Problem

    quanta = max(orders) * (pulses or _most_cycles(apparatus, time))
    problem = Problem(apparatus, model, objective, hardware, initial, robust, quanta, modes)
    return _optimum(problem, methods.pulsed(problem, orders, free, time, pulses, target))


@one_thread
def optimize_continuous(
    apparatus: Apparatus,
    *,
    time: float | None = None,
    target: float | None = None,
    orders: Sequence[int] = (1,),
    objective: str = "ground",
    model: str = "realistic",
    detune_854: bool = False,
    hardware: Hardware = _HARDWARE,
    robust: Uncertainty | None = None,
    initial: Initial = None,
    modes: Sequence[str] | None = None,
) -> Optimum:
    """The best 854 Rabi frequency and share of the time for each of `orders`, in that sequence.

    Repeat an order to step the 854's power. The 854 stays on resonance unless `detune_854`. To
    hold its Rabi frequency, make both ends of ``hardware.rabi_854_range`` equal. An order that
    does not pay gets no stage.
    """
    _check_goal(hardware, objective, time=time, target=target)
    orders = _check_orders(orders)
    from sim.search import methods
    from sim.search.problem import Problem

    quanta = max(orders) * _most_cycles(apparatus, time)
    problem = Problem(apparatus, model, objective, hardware, initial, robust, quanta, modes)
    return _optimum(problem, methods.continuous(problem, orders, detune_854, time, target))


@one_thread
def optimize_best(
    apparatus: Apparatus,
    *,
    time: float | None = None,
    target: float | None = None,
    objective: str = "ground",
    model: str = "realistic",
    max_order: int = MAX_ORDER,
    effort: float = 1.0,
    hardware: Hardware = _HARDWARE,
    robust: Uncertainty | None = None,
    initial: Initial = None,
    progress: Progress | None = None,
    modes: Sequence[str] | None = None,
) -> Optimum:
    """The best schedule of any kind: stepped continuous stages, free pulses, or a mixture.

    It uses orders up to `max_order`, and keeps the 854 on resonance. The run time is about
    proportional to `effort`. `progress` is called with the fraction done and what is being tried.
    """
    _check_goal(hardware, objective, time=time, target=target)
    max_order = whole("max_order", max_order, 1, MAX_ORDER)
    effort = number("effort", effort, high=100, positive=True)
    from sim.search.best import Contest
    from sim.search.problem import Problem

    problem = Problem(apparatus, model, objective, hardware, initial, robust, modes=modes)
    contest = Contest(problem, max_order, effort, progress or (lambda done, label: None))
    return _optimum(problem, contest.run(time, target))


def _most_cycles(apparatus: Apparatus, time: float | None) -> float:
    """The carrier π pulses that fit in `time`. No sideband cycles faster."""
    return 2 * apparatus.rabi_729 * (time or math.inf)


def _optimum(problem: "Problem", stages: tuple[Stage, ...]) -> Optimum:
    same = problem.apparatus, stages, problem.model
    return Optimum(
        stages, simulate(*same, initial=problem.initial, wait=problem.hardware.dark_time)
    )


def _check_goal(hardware: Hardware, objective: str, **goals: float | None) -> None:
    given = {name: value for name, value in goals.items() if value is not None}
    if len(given) != 1:
        raise ValueError(f"give exactly one of {', '.join(goals)}")
    if "time" in given:
        number("time", given["time"], hardware.min_time + hardware.resolution, _MAX_TIME)
    elif "pulses" in given:
        whole("pulses", given["pulses"], 1, hardware.max_pulses)
    elif not 0 < number("target", given["target"]) < 1:
        raise ValueError(f"target must lie between 0 and 1, not {given['target']:g}")
    elif objective == "nbar":
        raise ValueError("target is a ground-state population, so objective must be ground")


def _check_orders(orders: Sequence[int]) -> tuple[int, ...]:
    checked = tuple(whole("orders", order, 1, MAX_ORDER) for order in orders)
    if not 1 <= len(checked) <= MAX_STAGES:
        raise ValueError(f"orders must list 1 to {MAX_STAGES} sidebands, not {len(checked)}")
    return checked
