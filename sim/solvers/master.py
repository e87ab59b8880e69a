"""The reference engine: each model as a master equation, integrated by QuTiP's `mesolve`.

It makes none of the fast engine's approximations, and is far too slow for anything but checking
it. As there, a quench takes no time and leaves a distribution over Fock states.
"""

import math
import warnings
from typing import Any

import numpy as np

from sim._types import TWO_PI, Floats
from sim.ion.apparatus import Apparatus
from sim.ion.atom import (
    GAMMA,
    GAMMA_10,
    GAMMA_20,
    GAMMA_21,
    WAVELENGTH_393,
    WAVELENGTH_729,
    WAVELENGTH_854,
    light_shift,
)
from sim.ion.fock import coupling, reach
from sim.schedule import Continuous, Pulsed, Schedule, Stage
from sim.solvers.fast import laser_detuning
from sim.solvers.motion import emission_pattern

_OPTIONS = {"atol": 1e-10, "rtol": 1e-8, "nsteps": 2**31 - 1, "normalize_output": False}
_DIRECTIONS = 10
_LONG = 30.0  # seconds of computing that deserve a warning
_SECONDS_PER_ENTRY = 6e-9  # one stored entry of a Liouvillian, in one evaluation
_MAX_ENTRIES = 5e7  # about 3 GB while it is being assembled


def warn_if_slow(apparatus: Apparatus, stages: Schedule, model: str, size: int) -> None:
    """Warn with an estimate of a long run, and refuse one that would not fit in memory."""
    seconds = entries = 0.0
    for stage in stages:
        omega = TWO_PI * apparatus.mode_frequency
        if isinstance(stage, Continuous):
            fastest = GAMMA + TWO_PI * 4 * abs(stage.detuning_854)
            own = (18 * size if model == "realistic" else 120) * size**2
            evaluations = stage.duration * (fastest + (3 * omega * size) * (model == "realistic"))
        else:
            width = reach(apparatus.eta_729, size)
            own = (30 * width if model == "realistic" else 40) * size**2
            fastest = 2 * omega * width if model == "realistic" else 40 * apparatus.rabi_729
            evaluations = stage.duration * fastest + 40 * len(stage.times)
        seconds, entries = seconds + evaluations * own * _SECONDS_PER_ENTRY, max(entries, own)
    units = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
    length, name = next((unit for unit in units if seconds >= 2 * unit[0]), units[-1])
    cost = f"QuTiP will need roughly {seconds / length:,.0f} {name} for {size} Fock states"
    remedy = "Lower the initial n̄, shorten the schedule, or use the fast engine."
    if seconds > _LONG:
        warnings.warn(f"{cost}. {remedy}", RuntimeWarning, stacklevel=3)
    if entries > _MAX_ENTRIES:
        raise ValueError(f"engine qutip would need about {entries * 6e-8:,.0f} GB here. {remedy}")


def advance(apparatus: Apparatus, stage: Stage, model: str, populations: Floats) -> Floats:
    """The populations after `stage`."""
    size, realistic = len(populations), model == "realistic"
    basis = _position(size)[1] if realistic and isinstance(stage, Continuous) else np.eye(size)
    if isinstance(stage, Pulsed):
        system, times = _pulse(apparatus, stage, size, realistic), stage.times
    elif realistic:
        system, times = _complete(apparatus, stage, size), (stage.duration,)
    else:
        system, times = _sideband(apparatus, stage, size, model == "published"), (stage.duration,)
    landings = _landings(apparatus, size) if realistic else [np.eye(size)] * 3
    qutip, count = _qutip(), 2 if isinstance(stage, Pulsed) else 3
    for time in times:
        start = _operator(count, 0, 0, (basis.T * populations) @ basis).to("dense")
        end = qutip.mesolve(system[0], start, [0, time], c_ops=system[1], options=_OPTIONS)
        blocks = end.states[-1].full().reshape(count, size, count, size)
        levels = [((basis @ blocks[i, :, i]) * basis).sum(axis=1).real for i in range(count)]
        populations = np.maximum(
            np.sum([k @ p for k, p in zip(landings, levels, strict=False)], axis=0), 0
        )
    return populations


def _qutip() -> Any:
    import qutip

    return qutip


def _operator(levels: int, to: int, source: int, motion: Any) -> Any:
    """|to⟩⟨source| ⊗ `motion`, sparse."""
    qutip = _qutip()
    return qutip.tensor(
        qutip.projection(levels, to, source).to("csr"), qutip.Qobj(motion).to("csr")
    )


def _position(size: int) -> tuple[Floats, Floats]:
    """The eigenvalues of X = a + a†, and its eigenvectors in the Fock basis."""
    return np.linalg.eigh(np.diag(np.sqrt(np.arange(1.0, size)), -1))


def _kick(eta: float, size: int) -> Any:
    """exp(iηX) in the Fock basis."""
    x, vectors = _position(size)
    return (vectors * np.exp(1j * eta * x)) @ vectors.T


def _landings(apparatus: Apparatus, size: int) -> list[Floats]:
    """For each level, where a quench takes its Fock populations."""
    u, weights = emission_pattern(_DIRECTIONS)

    def emission(wavelength: float, absorbed: float) -> Floats:
        etas = absorbed + u * apparatus.eta(wavelength)
        return np.tensordot(weights, [np.abs(_kick(eta, size)) ** 2 for eta in etas], axes=1)

    again, eta = GAMMA_21 / GAMMA, apparatus.eta_854
    repeats = np.linalg.inv(np.eye(size) - again * emission(WAVELENGTH_854, eta))
    one = (1 - again) * emission(WAVELENGTH_393, eta) @ repeats
    two = (1 - again) * emission(WAVELENGTH_393, 0) + again * one @ emission(WAVELENGTH_854, 0)
    return [np.eye(size), one, two]


def _sideband(
    apparatus: Apparatus, stage: Continuous, size: int, published: bool
) -> tuple[Any, list[Any]]:
    """Three levels and the driven sideband alone."""
    m, same = stage.order, np.eye(size)
    red = np.diag(coupling(apparatus.eta_729, -m, size)[m:], m)
    carrier = np.diag(coupling(apparatus.eta_854, 0, size)) if published else same
    up = _operator(3, 1, 0, apparatus.rabi_729 / 2 * red)
    up += _operator(3, 2, 1, stage.rabi_854 / 2 * carrier)
    detuning = stage.detuning_729 + light_shift(stage.rabi_854, stage.detuning_854)
    energy = _operator(3, 1, 1, detuning * same)
    energy += _operator(3, 2, 2, (detuning + stage.detuning_854) * same)
    decays = ((0, 1, GAMMA_10), (1, 2, GAMMA_21), (0, 2, GAMMA_20))
    jumps = [_operator(3, to, source, math.sqrt(rate) * same) for to, source, rate in decays]
    return TWO_PI * (up + up.dag() - energy), jumps


def _complete(apparatus: Apparatus, stage: Continuous, size: int) -> tuple[Any, list[Any]]:
    """The whole `realistic` master equation, in the eigenbasis of X, where kicks are diagonal."""
    (x, vectors), same = _position(size), np.eye(size)

    def kick(eta: float) -> Any:
        return np.diag(np.exp(1j * eta * x))

    up = _operator(3, 1, 0, apparatus.rabi_729 / 2 * kick(apparatus.eta_729))
    up += _operator(3, 2, 1, stage.rabi_854 / 2 * kick(apparatus.eta_854))
    trap = apparatus.mode_frequency * (vectors.T * np.arange(size)) @ vectors
    detuning = laser_detuning(apparatus, stage)
    hamiltonian = up + up.dag()
    for level, offset in enumerate((0, detuning, detuning + stage.detuning_854)):
        hamiltonian += _operator(3, level, level, trap - offset * same)

    heat = math.sqrt(apparatus.heating_rate) * np.diag(x)
    jumps = [
        _operator(3, 0, 0, heat) + _operator(3, 1, 1, heat) + _operator(3, 2, 2, heat),
        _operator(3, 0, 0, math.sqrt(TWO_PI * apparatus.linewidth_729) * same),
    ]
    for to, source, rate, wavelength in (
        (0, 1, GAMMA_10, WAVELENGTH_729),
        (1, 2, GAMMA_21, WAVELENGTH_854),
        (0, 2, GAMMA_20, WAVELENGTH_393),
    ):
        eta = apparatus.eta(wavelength)
        for u, weight in zip(*emission_pattern(_DIRECTIONS), strict=True):
            jumps.append(_operator(3, to, source, math.sqrt(rate * weight) * kick(eta * u)))
    return TWO_PI * hamiltonian, jumps


def _pulse(
    apparatus: Apparatus, stage: Pulsed, size: int, realistic: bool
) -> tuple[Any, list[Any]]:
    """Two levels, in the frame where the driven sideband stands still and the others rotate."""
    m, same, omega = stage.order, np.eye(size), TWO_PI * apparatus.mode_frequency
    energy = _operator(2, 1, 1, -TWO_PI * stage.detuning_729 * same)
    if not realistic:
        red = np.diag(coupling(apparatus.eta_729, -m, size)[m:], m)
        up = _operator(2, 1, 0, math.pi * apparatus.rabi_729 * red)
        return energy + up + up.dag(), []

    def rotating(operator: Any, turns: int) -> list[list[Any]]:
        """operator·exp(i·turns·ωt), and its adjoint."""
        return [
            [operator, lambda t: np.exp(1j * turns * omega * t)],
            [operator.dag(), lambda t: np.exp(-1j * turns * omega * t)],
        ]

    kick = math.pi * apparatus.rabi_729 * _kick(apparatus.eta_729, size)
    width = min(max(reach(apparatus.eta_729, size), m), size - 1)
    terms = [energy]
    for k in range(-width, width + 1):
        terms += rotating(_operator(2, 1, 0, np.diag(np.diag(kick, -k), -k)), k + m)
    rise = np.diag(np.sqrt(apparatus.heating_rate * np.arange(1.0, size)), -1)
    heating = _qutip().QobjEvo(rotating(_operator(2, 0, 0, rise) + _operator(2, 1, 1, rise), 1))
    noise = _operator(2, 0, 0, math.sqrt(TWO_PI * apparatus.linewidth_729) * same)
    return _qutip().QobjEvo(terms), [heating, noise]
