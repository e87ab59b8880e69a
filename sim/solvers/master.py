"""The reference engine: each model as a master equation, integrated by QuTiP's `mesolve`.

It makes none of the fast engine's approximations, and is far too slow for anything but checking
it. As there, a quench takes no time and leaves a distribution over Fock states. With several
modes that is their whole joint distribution, an array with one axis for each.
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from functools import reduce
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
from sim.solvers.motion import diffuse, emission_pattern

_OPTIONS = {"atol": 1e-10, "rtol": 1e-8, "nsteps": 2**31 - 1, "normalize_output": False}
_DIRECTIONS = 10  # of the emission pattern; each of several modes takes `_FEW_DIRECTIONS`
_FEW_DIRECTIONS = 4
_LONG = 30.0  # seconds of computing that deserve a warning
_SECONDS_PER_ENTRY = 6e-9  # one stored entry of a Liouvillian, in one evaluation
_MAX_ENTRIES = 5e7  # about 3 GB while it is being assembled


def warn_if_slow(apparatus: Apparatus, stages: Schedule, model: str, sizes: Sequence[int]) -> None:
    """Warn with an estimate of a long run, and refuse one that would not fit in memory."""
    seconds = entries = 0.0
    size, realistic = math.prod(sizes), model == "realistic"
    frequencies = [mode.frequency for mode in apparatus.modes.values()]
    turning = 3 * TWO_PI * float(np.dot(frequencies, sizes)) * realistic
    for stage in stages:
        if isinstance(stage, Continuous):
            own = (18 * sum(sizes) if realistic else 120) * size**2
            evaluations = stage.duration * (GAMMA + TWO_PI * 4 * abs(stage.detuning_854) + turning)
        elif realistic and apparatus.other_modes:
            own, evaluations = 8 * sum(sizes) * size**2, stage.duration * turning
        else:
            width, omega = reach(apparatus.eta_729, size), TWO_PI * apparatus.mode_frequency
            own = (30 * width if realistic else 40) * size**2
            fastest = 2 * omega * width if realistic else 40 * apparatus.rabi_729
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


def product(populations: Sequence[Floats]) -> Floats:
    """The joint distribution of independent modes."""
    return reduce(np.multiply.outer, populations)


def outcome(modes: Sequence[Apparatus], joint: Floats, wait: float) -> tuple[list[Floats], Floats]:
    """After `wait` in the dark: each mode's populations, and the table of `Joint.grounds`."""
    for axis, mode in enumerate(modes):
        heating = diffuse(np.eye(joint.shape[axis]), mode.heating_rate * wait)
        joint = _along(np.maximum(heating, 0), joint, axis)
    axes, grounds = set(range(len(modes))), joint
    for axis, size in enumerate(joint.shape):
        grounds = _along(np.array([np.ones(size), np.eye(size)[0]]), grounds, axis)
    return [joint.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)], grounds


def advance(apparatus: Apparatus, model: str, stage: Stage, joint: Floats) -> Floats:
    """The joint distribution after `stage`."""
    modes = [apparatus.alone(name) for name in apparatus.modes]
    driven, sizes, size = list(apparatus.modes).index(stage.mode), joint.shape, joint.size
    realistic, basis = model == "realistic", np.eye(size)
    if not realistic:
        system = _sideband(modes, sizes, driven, stage, model == "published")
    elif isinstance(stage, Pulsed) and len(modes) == 1:
        system = _pulse(apparatus, stage, size)
    else:
        system = _complete(modes, sizes, driven, stage)
        basis = _kron([_position(count)[1] for count in sizes])
    landings = _landings(modes, sizes) if realistic else [np.eye(size)] * 3
    times, count = (stage.times, 2) if isinstance(stage, Pulsed) else ((stage.duration,), 3)
    qutip, populations = _qutip(), joint.ravel()
    for time in times:
        start = _operator(count, 0, 0, (basis.T * populations) @ basis).to("dense")
        end = qutip.mesolve(system[0], start, [0, time], c_ops=system[1], options=_OPTIONS)
        blocks = end.states[-1].full().reshape(count, size, count, size)
        levels = [((basis @ blocks[i, :, i]) * basis).sum(axis=1).real for i in range(count)]
        populations = np.maximum(
            np.sum([k @ p for k, p in zip(landings, levels, strict=False)], axis=0), 0
        )
    return populations.reshape(sizes) / populations.sum()


def _kron(matrices: Sequence[Floats]) -> Floats:
    """One operator for each mode, as one on all of them."""
    return reduce(lambda a, b: np.asarray(np.kron(a, b), dtype=float), matrices)


def _along(matrix: Floats, joint: Floats, axis: int) -> Floats:
    return np.moveaxis(np.tensordot(matrix, joint, axes=(1, axis)), 0, axis)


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


def _on(matrix: Floats, axis: int, sizes: Sequence[int]) -> Floats:
    """An operator of one mode, on all of them."""
    return _kron([matrix if i == axis else np.eye(n) for i, n in enumerate(sizes)])


def _landings(modes: Sequence[Apparatus], sizes: Sequence[int]) -> list[Floats]:
    """For each level, where a quench takes its Fock populations."""
    u, weights = emission_pattern(_DIRECTIONS)

    def emission(wavelength: float, absorbs: bool) -> Floats:
        each = []
        for mode, size in zip(modes, sizes, strict=True):
            etas = absorbs * mode.eta_854 + u * mode.eta(wavelength)
            each.append(np.tensordot(weights, [np.abs(_kick(e, size)) ** 2 for e in etas], axes=1))
        return _kron(each)

    again, same = GAMMA_21 / GAMMA, np.eye(math.prod(sizes))
    repeats = np.linalg.inv(same - again * emission(WAVELENGTH_854, True))
    one = (1 - again) * emission(WAVELENGTH_393, True) @ repeats
    two = (1 - again) * emission(WAVELENGTH_393, False)
    return [same, one, two + again * one @ emission(WAVELENGTH_854, False)]


def _sideband(
    modes: Sequence[Apparatus], sizes: Sequence[int], driven: int, stage: Stage, published: bool
) -> tuple[Any, list[Any]]:
    """The driven sideband alone, on two levels for pulses and three for a continuous stage."""
    mode, same = modes[driven], np.eye(math.prod(sizes))
    orders = [stage.order * (i == driven) for i in range(len(modes))]
    parts = zip(modes, orders, sizes, strict=True)
    red = _kron([np.diag(coupling(a.eta_729, -m, n)[m:], m) for a, m, n in parts])
    if isinstance(stage, Pulsed):
        up = _operator(2, 1, 0, mode.rabi_729 / 2 * red)
        return TWO_PI * (up + up.dag() - _operator(2, 1, 1, stage.detuning_729 * same)), []
    carrier = np.diag(coupling(mode.eta_854, 0, len(same))) if published else same
    up = _operator(3, 1, 0, mode.rabi_729 / 2 * red)
    up += _operator(3, 2, 1, stage.rabi_854 / 2 * carrier)
    detuning = stage.detuning_729 + light_shift(stage.rabi_854, stage.detuning_854)
    energy = _operator(3, 1, 1, detuning * same)
    energy += _operator(3, 2, 2, (detuning + stage.detuning_854) * same)
    decays = ((0, 1, GAMMA_10), (1, 2, GAMMA_21), (0, 2, GAMMA_20))
    jumps = [_operator(3, to, source, math.sqrt(rate) * same) for to, source, rate in decays]
    return TWO_PI * (up + up.dag() - energy), jumps


def _complete(
    modes: Sequence[Apparatus], sizes: Sequence[int], driven: int, stage: Stage
) -> tuple[Any, list[Any]]:
    """The whole `realistic` master equation, in the eigenbasis of X, where kicks are diagonal."""
    same, trap, positions = np.eye(math.prod(sizes)), np.zeros((math.prod(sizes),) * 2), []
    for axis, (mode, size) in enumerate(zip(modes, sizes, strict=True)):
        x, vectors = _position(size)
        trap += _on(mode.mode_frequency * (vectors.T * np.arange(size)) @ vectors, axis, sizes)
        positions.append(np.diag(_on(np.diag(x), axis, sizes)))

    def kick(etas: Sequence[float]) -> Any:
        return np.diag(np.exp(1j * np.dot(etas, positions)))

    ion, detuning = modes[driven], laser_detuning(modes[driven], stage)
    count, offsets = 2 if isinstance(stage, Pulsed) else 3, [0, detuning]
    up = _operator(count, 1, 0, ion.rabi_729 / 2 * kick([mode.eta_729 for mode in modes]))
    decays = [(0, 1, GAMMA_10, WAVELENGTH_729)]
    if isinstance(stage, Continuous):
        up += _operator(3, 2, 1, stage.rabi_854 / 2 * kick([mode.eta_854 for mode in modes]))
        offsets.append(detuning + stage.detuning_854)
        decays += [(1, 2, GAMMA_21, WAVELENGTH_854), (0, 2, GAMMA_20, WAVELENGTH_393)]
    hamiltonian = up + up.dag()
    for level, offset in enumerate(offsets):
        hamiltonian += _operator(count, level, level, trap - offset * same)

    jumps = [_operator(count, 0, 0, math.sqrt(TWO_PI * ion.linewidth_729) * same)]
    for mode, position in zip(modes, positions, strict=True):
        heat = math.sqrt(mode.heating_rate) * np.diag(position)
        jumps.append(sum(_operator(count, level, level, heat) for level in range(count)))
    pattern = np.transpose(emission_pattern(_DIRECTIONS if len(modes) == 1 else _FEW_DIRECTIONS))
    for to, source, rate, wavelength in decays:
        for directions in itertools.product(pattern, repeat=len(modes)):
            u, weights = np.transpose(directions)
            emitted = kick(u * [mode.eta(wavelength) for mode in modes])
            jumps.append(_operator(count, to, source, math.sqrt(rate * weights.prod()) * emitted))
    return TWO_PI * hamiltonian, jumps


def _pulse(apparatus: Apparatus, stage: Pulsed, size: int) -> tuple[Any, list[Any]]:
    """Two levels, in the frame where the driven sideband stands still and the others rotate."""
    m, same, omega = stage.order, np.eye(size), TWO_PI * apparatus.mode_frequency
    energy = _operator(2, 1, 1, -TWO_PI * stage.detuning_729 * same)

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
