"""One shot's probe pulses, followed as the wave function of that one ion.

Each shot draws its own Fock states and Rabi frequency, and meets the mains as it is at that time.
The laser's phase noise, decay and heating are random jumps, so the shots average to the master
equation. Amplitudes are in the frame of the unperturbed levels, in which the laser's phase at
time t is 2π∫(f − f_transition)dt plus its phase offset.
"""

import cmath
import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from sbc_lab.virtual.ion.ensemble import Ensemble, Unknown
from sbc_lab.virtual.ion.lines import (
    MAX_SIDEBAND,
    S_COOL,
    S_OTHER,
    SHELF,
    Array,
    Integers,
    Spectrum,
)
from sbc_lab.virtual.ion.optics import Light
from sbc_lab.virtual.ion.pulse import Key, Pair, Pulse
from sbc_lab.virtual.ion.solver import to_cooling_state
from sbc_lab.virtual.ion.truth import MAINS_PERIOD, Truth

Wave = dict[Key, complex]
Segments = tuple[tuple[float, Light], ...]

_MAINS = math.tau / (MAINS_PERIOD * 1e-9)
_STEADY_MAINS = 250e-6  # For this long a pulse, the mains counts as constant.
_STEADY_DECAY = 0.1  # Likewise, in lifetimes of D5/2.
# Heating acts between the pieces of a pulse. A cold ion has no red sideband until it has gained a
# quantum, so a long pulse in which it may gain one is cut into pieces of this length.
_STEADY_HEATING, _MOST_HEATED_PIECES = 120e-6, 12
_COLD, _FEW_QUANTA = 5, 0.005
_MOST_LIFETIMES = 200
_FORESEEN = 4
_MOST_STATES = 200
_HEAT_STEP = 0.05  # The chance of a heating jump in one step.
_MOST_HEAT_STEPS = 5000


class _Piece(NamedTuple):
    """A pulse, and what happens to the ion between the last one and this."""

    dark: float
    decay: float  # In lifetimes of D5/2, from the middle of the last pulse to that of this one.
    light_shift: float  # The phase that D5/2 gains in the dark.
    heating_time: float
    start: float
    time: float
    phase: float  # The laser's at the start.
    frequency: float  # The laser's, angular like the next.
    shift: float
    edges: tuple[bool, bool]  # Whether the light comes on at its start, and goes off at its end.
    pulse: Pulse


class Urn:
    """Draws single ions from the populations of all classes of shots."""

    def __init__(self, classes: Sequence[tuple[float, Ensemble]]) -> None:
        self._focus, self._owed = classes[0][1].focus, np.array([ion.owed for _, ion in classes])
        rows = [
            (kind, level, weight * row)
            for kind, (weight, ion) in enumerate(classes)
            for level, row in ion.rows.items()
        ]
        self._sums = np.cumsum(np.concatenate([row for _, _, row in rows]))
        self._labels = np.repeat([row[:2] for row in rows], [len(row[2]) for row in rows], axis=0)
        self._n = np.concatenate([np.arange(len(row)) for _, _, row in rows])
        self._spectators = [
            (kind, mode, np.cumsum(populations) / populations.sum())
            for kind, (_, ion) in enumerate(classes)
            for mode, populations in ion.spectators.items()
        ]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Integers, Array]:
        """Rows of a level and Fock states, and the heating that each mode is still owed."""
        uniform = rng.random((self._owed.shape[1], count)) * (1 - 1e-12)
        index = self._sums.searchsorted(uniform[self._focus] * self._sums[-1])
        states = np.empty((count, 1 + len(uniform)), np.int64)
        kinds, states[:, 0] = self._labels[index].T
        states[:, 1 + self._focus] = self._n[index]
        for kind, mode, sums in self._spectators:
            np.copyto(states[:, 1 + mode], sums.searchsorted(uniform[mode]), where=kinds == kind)
        return states, self._owed[kinds]


class Probe:
    """A stretch of light that begins with a 729 pulse, and the ion that it meets."""

    def __init__(
        self,
        truth: Truth,
        spectrum: Spectrum,
        pulse: Callable[[float, float, float, tuple[float, ...]], Pulse],
        urn: Urn,
        nbars: Sequence[float],
        segments: Segments,
    ) -> None:
        self.truth, self.spectrum, self._urn = truth, spectrum, urn
        self.heating = [mode.heating_rate for mode in spectrum.modes]
        self.pieces: list[_Piece] = []
        rough = tuple(4.0 ** math.ceil(math.log(nbar + 1, 4)) for nbar in nbars)
        lit = [light.rabi_729 > 0 for _, light in segments] + [False]
        warming = sum(rate for rate, nbar in zip(self.heating, nbars, strict=True) if nbar < _COLD)
        now = phase = dark = decay = shifted = heating = 0.0
        for i, (time, light) in enumerate(segments):
            frequency, shift = math.tau * light.frequency_729, math.tau * light.shift
            if not lit[i]:
                dark, heating = dark + time, heating + time
                decay, shifted = decay + light.return_rate * time, shifted + shift * time
                now, phase = now + time, phase + frequency * time
                continue
            played = pulse(light.rabi_729, light.frequency_729 - light.shift, time, rough)
            self._check_reach(played, nbars)
            longest = _STEADY_MAINS if truth.mains_729 else math.inf
            count = math.ceil(max(time / longest, time * light.return_rate / _STEADY_DECAY))
            if warming * time > _FEW_QUANTA:
                count = max(count, min(round(time / _STEADY_HEATING), _MOST_HEATED_PIECES))
            if time * light.return_rate > _MOST_LIFETIMES:
                raise Unknown("it is read out straight after cooling, with no quench in between")
            part, offset = time / count, math.tau * (light.phase_729 or 0.0)
            for k in range(count):
                half = light.return_rate * part / 2
                edges = (k == 0 and not lit[i - 1], k == count - 1 and not lit[i + 1])
                self.pieces.append(
                    _Piece(
                        *(dark, decay + half, shifted, heating + part / 2, now, part),
                        *(phase + offset, frequency, shift, edges, played),
                    )
                )
                dark, decay, shifted, heating = 0.0, half, 0.0, part / 2
                now, phase = now + part, phase + frequency * part
        self.duration, self.survival = now, math.exp(-decay)
        self.single = sum(lit) == 1

    def _check_reach(self, pulse: Pulse, nbars: Sequence[float]) -> None:
        for mode, nbar in zip(self.spectrum.modes, nbars, strict=True):
            wide = nbar > 100 and 2 * mode.eta_729 * math.sqrt(2 * nbar) > MAX_SIDEBAND
            if wide and pulse.nearest > mode.mode_frequency:
                raise Unknown(
                    f"at n̄ = {nbar:.0f} the 729 drives sidebands beyond order {MAX_SIDEBAND}"
                )

    def paths(self, rng: np.random.Generator, count: int) -> Iterator[tuple[Key, ...]]:
        """`count` ions as the first few pulses would meet them, if only heating changed them.

        Drawing these and working out their pairs costs far less for many ions at once.
        """
        states, owed = self._urn.draw(rng, count)
        met = []
        for piece in self.pieces[:_FORESEEN]:
            quanta, owed = owed + np.multiply(self.heating, piece.heating_time), 0 * owed
            states[:, 1:] = _heated(rng, states[:, 1:], quanta)
            met.append(list(zip(*states.T.tolist(), strict=True)))
            piece.pulse.prepare(met[-1])
        return zip(*met, strict=True)


def _heated(rng: np.random.Generator, n: Integers | int, quanta: Array | float) -> Integers:
    """Fock states after `quanta` of heating, which is a loss followed by as much gain."""
    kept = rng.binomial(n, 1 / (1 + quanta))
    return np.asarray(kept + rng.negative_binomial(kept + 1, 1 / (1 + quanta)))


def _moved(wave: Wave, mode: int, change: int) -> Wave:
    """`wave` with `change` more quanta in the mode that has this place in a key."""
    if not change:
        return wave
    return {(*key[:mode], key[mode] + change, *key[mode + 1 :]): a for key, a in wave.items()}


def _normalised(wave: Wave) -> Wave:
    scale = sum(abs(amplitude) ** 2 for amplitude in wave.values()) ** -0.5
    return {key: amplitude * scale for key, amplitude in wave.items()}


class Shots:
    """Plays a `Probe` again and again, with the random numbers of one lab."""

    def __init__(self, probe: Probe, rng: np.random.Generator) -> None:
        self._probe, self._rng, self._truth = probe, rng, probe.truth
        self._random = random.Random(int(rng.integers(2**62)))
        self._damping = math.pi * probe.truth.linewidth_729
        self._paths = self._stock()
        self._factor, self._noise, self._origin = 1.0, 0.0, 0.0

    def _stock(self) -> Iterator[tuple[Key, ...]]:
        for count in chain((64, 64, 128), repeat(256)):
            yield from self._probe.paths(self._rng, count)

    def shelved(self, now: float) -> float:
        """The chance to be in D5/2 at the end of one more shot, whose probe ends at `now`."""
        probe, truth, uniform = self._probe, self._truth, self._random.random
        if truth.rabi_noise:
            self._factor = abs(self._random.gauss(1.0, truth.rabi_noise))
        self._noise, self._origin = 0.0, now - probe.duration
        path, power, piece = next(self._paths), self._factor**2, probe.pieces[0]
        start = path[0]
        pair, edge, luck = piece.pulse.pair(start), uniform(), uniform()
        shelved = pair.excess * power if probe.single else 0.0
        if len(probe.pieces) == 1 and start[0] <= S_OTHER and edge > pair.leaving[0] * power:
            # The commonest shot, one pulse without a jump, is Rabi's formula.
            rate = self._damping / 2 + power * max(pair.scattering)
            if 1 - luck <= math.exp(-rate * piece.time):
                lower, upper = self._energies(pair, piece, self._mains_shift(piece))
                total = math.hypot(rabi := pair.rabi * self._factor, lower - upper) + 1e-30
                moved = (rabi / total * math.sin(total * piece.time / 2)) ** 2
                up, down = pair.leaving
                return (shelved + moved + power * (up - (up + down) * moved)) * probe.survival
        wave, pairs = self._play({start: 1.0}, piece, edge, luck)
        for i, following in enumerate(probe.pieces[1:]):
            draw = uniform() if piece.edges[1] else math.inf
            wave = self._jump(wave, pairs, piece.pulse, draw, False) or wave
            wave = {key: amplitude for key, amplitude in wave.items() if abs(amplitude) > 1e-3}
            wave, pairs = self._play(
                self._wait(wave, following, path[i : i + 2]),
                piece := following,
                uniform(),
                uniform(),
            )
        for key, amplitude in wave.items():
            if key[0] in SHELF:
                shelved += abs(amplitude) ** 2
        for pair in pairs:
            (ground, excited), (up, down) = pair.states, pair.leaving
            shelved += power * (up * abs(wave[ground]) ** 2 - down * abs(wave[excited]) ** 2)
        return shelved * probe.survival

    def _choose(self, weights: dict[Key, float]) -> Key:
        return self._random.choices(list(weights), list(weights.values()))[0]

    def _mains_phase(self, start: float, time: float) -> float:
        """The phase that the mains adds to the cooling line."""
        angle = _MAINS * (self._origin + start)
        swing = math.cos(angle) - math.cos(angle + _MAINS * time)
        return math.tau * self._truth.mains_729 * swing / _MAINS

    def _mains_shift(self, piece: _Piece) -> float:
        """How far the mains moves the cooling line during a pulse, as an angular frequency."""
        return self._truth.mains_729 and self._mains_phase(piece.start, piece.time) / piece.time

    def _wait(self, wave: Wave, piece: _Piece, foreseen: tuple[Key, ...]) -> Wave:
        self._noise += self._random.gauss(0.0, math.sqrt(2 * self._damping * piece.dark))
        mains = self._mains_phase(piece.start - piece.dark, piece.dark)
        sensitivity = self._probe.spectrum.sensitivity
        shelved = {key: abs(amplitude) ** 2 for key, amplitude in wave.items() if key[0] in SHELF}
        if self._random.random() < sum(shelved.values()) * -math.expm1(-piece.decay):
            level, *motion = self._choose(shelved)
            kept = self._random.random() < to_cooling_state(level, self._truth.leakage)
            recoil = self._probe.spectrum.recoil
            motion = [int(_heated(self._rng, n, q)) for n, q in zip(motion, recoil, strict=True)]
            wave = {(S_COOL if kept else S_OTHER, *motion): 1.0}
        else:
            left = complex(-piece.decay / 2, -piece.light_shift)
            wave = _normalised(
                {
                    key: amplitude
                    * cmath.exp(left * (key[0] in SHELF) - 1j * mains * sensitivity[key[0]])
                    for key, amplitude in wave.items()
                }
            )
        for mode, rate in enumerate(self._probe.heating, 1):
            if len(foreseen) == 2 and all(key[mode] == foreseen[0][mode] for key in wave):
                wave = _moved(wave, mode, foreseen[1][mode] - foreseen[0][mode])
            elif rate:
                wave = self._heat(wave, mode, rate * piece.heating_time, piece.dark)
        return wave

    def _heat(self, wave: Wave, mode: int, quanta: float, dark: float) -> Wave:
        """Heating leaves a superposition alone unless its states differ in this mode."""

        states = {key[mode] for key in wave}
        steps = math.ceil(quanta * (2 * (max(states) + quanta) + 1) / _HEAT_STEP)
        if len(states) > 1 and steps > _MOST_HEAT_STEPS:
            if self._damping * dark < 7 and not self._probe.single:
                raise Unknown(f"a superposition of Fock states is heated by {quanta:.0f} quanta")
            wave = {self._choose({key: abs(a) ** 2 for key, a in wave.items()}): 1.0}
            states = {key[mode] for key in wave}
        if len(states) == 1:
            return _moved(wave, mode, int(_heated(self._rng, n := states.pop(), quanta)) - n)
        for _ in range(steps):
            left = {k: a * math.exp(-quanta / steps * (k[mode] + 0.5)) for k, a in wave.items()}
            if self._random.random() > sum(abs(a) ** 2 for a in left.values()):
                mean = sum(key[mode] * abs(a) ** 2 for key, a in wave.items())
                up = self._random.random() * (2 * mean + 1) > mean
                left = {k: a * math.sqrt(k[mode] + up) for k, a in wave.items() if k[mode] + up}
                left = _moved(left, mode, 2 * up - 1)
            wave = _normalised(left)
        return wave

    def _pairs(self, wave: Wave, pulse: Pulse) -> list[Pair]:
        """The pairs of the wave's states. The more resonant of two keeps a shared state."""
        if len(wave) > _MOST_STATES:
            raise Unknown(f"the pulses spread it over more than {_MOST_STATES} states")
        first = pulse.pair(min(wave))
        if len(wave) == 1 or wave.keys() == set(first.states):
            return [first]
        pulse.prepare(wave)
        pairs, taken = [], set[Key]()
        for pair in sorted(map(pulse.pair, wave), key=lambda pair: -pair.mixing):
            if taken.isdisjoint(pair.states):
                taken.update(pair.states)
                pairs.append(pair)
        return pairs

    def _jump(
        self, wave: Wave, pairs: list[Pair], pulse: Pulse, draw: float, by_noise: bool
    ) -> Wave | None:
        """The ion after it has left its pair, if `draw` is below the chance or rate of that."""
        draw /= self._factor**2
        for pair in pairs:
            chances = pair.scattering if by_noise else pair.leaving
            for side in (0, 1):
                if (draw := draw - chances[side] * abs(wave.get(pair.states[side], 0)) ** 2) < 0:
                    key = pair.states[side]
                    return {pulse.destination(key, pair, by_noise, self._random.random()): 1.0}
        return None

    def _play(self, wave: Wave, piece: _Piece, edge: float, luck: float) -> tuple[Wave, list[Pair]]:
        """The wave and its pairs just before the light goes off.

        The uniform draws `edge` and `luck` decide on a jump at the start and on the next.
        """
        uniform, pulse = self._random.random, piece.pulse
        pairs = self._pairs(wave, pulse)
        if piece.edges[0] and (jumped := self._jump(wave, pairs, pulse, edge, False)):
            wave, pairs = jumped, self._pairs(jumped, pulse)
        mains = self._mains_shift(piece)
        # Flips of the laser's phase at half the damping rate dephase as its linewidth does.
        flips, done = self._damping / 2, 0.0
        while True:
            rate = flips + self._factor**2 * max([max(pair.scattering) for pair in pairs])
            until = min(done - math.log(1 - luck) / (rate + 1e-30), piece.time)
            for pair in pairs:
                self._rotate(wave, pair, piece, mains, done, until)
            if (done := until) == piece.time:
                return wave, pairs
            luck = uniform()
            if (draw := uniform() * rate - flips) < 0:
                self._noise += math.pi
            elif jumped := self._jump(wave, pairs, pulse, draw, True):
                wave, pairs = jumped, self._pairs(jumped, pulse)

    def _energies(self, pair: Pair, piece: _Piece, mains: float) -> tuple[float, float]:
        """Those of a pair's two states, in the frame that turns with the laser."""
        (ground, excited), (lower, upper), power = pair.states, pair.shifts, self._factor**2
        sensitivity, gap = self._probe.spectrum.sensitivity, piece.frequency - pair.frequency
        return (
            lower * power + mains * sensitivity[ground[0]],
            upper * power + mains * sensitivity[excited[0]] + piece.shift - gap,
        )

    def _rotate(
        self, wave: Wave, pair: Pair, piece: _Piece, mains: float, begin: float, end: float
    ) -> None:
        (ground, excited), time, gap = pair.states, end - begin, piece.frequency - pair.frequency
        lower, upper = self._energies(pair, piece, mains)
        rabi, detuning = pair.rabi * self._factor, lower - upper
        total = math.hypot(rabi, detuning) + 1e-30
        sine = math.sin(total * time / 2) / total
        stay, cross = complex(math.cos(total * time / 2), -detuning * sine), -1j * rabi * sine
        laser = piece.phase + self._noise - pair.frequency * piece.start + gap * begin
        common = -(lower + upper) * time / 2
        a, b = wave.get(ground, 0), wave.get(excited, 0) * cmath.rect(1, laser)
        wave[ground] = (stay * a + cross * b) * cmath.rect(1, common)
        wave[excited] = (cross * a + stay.conjugate() * b) * cmath.rect(
            1, common - laser - gap * time
        )
