"""How cooling, pumping and any other light but Doppler cooling's change an `Ensemble`.

The mode that the 729 drives follows the `realistic` model. The others, the spectators, scale its
Rabi frequency, take a recoil from each photon, and have their own first sidebands as rates.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

import sim
from sbc_lab.virtual.ion.ensemble import MAX_STATES, NEGLIGIBLE, TOO_HOT, Ensemble, Unknown, mean_n
from sbc_lab.virtual.ion.lines import (
    D_THREE_HALVES,
    GROUND,
    MAGNETIC,
    S_COOL,
    S_OTHER,
    SHELF,
    Array,
    Line,
    Spectrum,
    bump_rate,
    lorentzian,
)
from sbc_lab.virtual.ion.optics import Light
from sbc_lab.virtual.ion.truth import Truth
from sim.schedule import MAX_ORDER
from sim.solvers.motion import diffuse

TO_D_THREE_HALVES = 0.0066  # Share of the decays of P3/2.
DIPOLE_RATE = 1e6  # At which the 397 alone empties S1/2, and the 866 empties D3/2.
SIGMA_PHOTONS = 3  # That the σ beam scatters, on average, to pump one ion.
_OWED = 1e-3  # Fewer quanta of heating than this can wait for more.
_CLOSE = 1e-3  # A spectator's sideband that takes less than this share of its n̄ only heats it.

# Shots differ in their Rabi frequency and mains phase. Where that matters to cooling, they are
# followed in four classes, from the highest Rabi frequency to the lowest.
_WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])
_EDGES = np.append(0, np.cumsum(_WEIGHTS))
_NORMAL = (
    0.886,
    -0.441,
    -1.310,
    -2.292,
)  # A Gaussian's mean in each, scaled to an rms of 1.
_SINE = (-0.6, 0.95, 0.35, -0.75)  # With the mean and rms of a sine wave.
_WIDE_RABI, _WIDE_MAINS = 0.08, 5e3


def _hop(populations: Array, down: Array, up: Array, steps: int = 1) -> Array:
    """In each of `steps`, the shares `down` and `up` of every Fock state move to its neighbours."""
    for _ in range(steps):
        lowered, raised = populations[1:] * down[1:], populations[:-1] * up[:-1]
        flow = np.concatenate([[0], raised - lowered, [0]])
        populations = populations + flow[:-1] - flow[1:]
    return populations


def to_cooling_state(level: int, leakage: float) -> float:
    """The share of a D5/2 level that a quench brings to S1/2(−1/2)."""
    m = MAGNETIC[level]
    return 0.5 - (math.copysign(0.5 - leakage, m) if abs(m) == 2.5 else m / 9)


class _Beam(NamedTuple):
    """The 729 on one line, as one class of shots meets it."""

    line: Line
    rabi: float
    detuning: float  # From the carrier, without the 854's light shift.


class Solver:
    """Changes an `Ensemble` in place, for one set of true values."""

    def __init__(self, truth: Truth, spectrum: Spectrum) -> None:
        self.truth, self.spectrum = truth, spectrum
        self._heating = [mode.heating_rate for mode in spectrum.modes]
        self._nbars = tuple(mode.initial_nbar for mode in spectrum.modes)
        spread = [eta**2 * nbar for eta, nbar in zip(spectrum.etas, self._nbars, strict=True)]
        rabi = math.hypot(truth.rabi_noise, *(spread if len(spread) > 1 else ()))
        wide = rabi > _WIDE_RABI or truth.mains_729 > _WIDE_MAINS
        self.weights: list[float] = _WEIGHTS.tolist() if wide else [1.0]
        self._driven = lru_cache(maxsize=1024)(self._driven_at)
        self._apparatus = lru_cache(maxsize=64)(self._heated)

    def thermal(self, nbars: tuple[float, ...], shelved: float) -> Ensemble:
        """An ion as Doppler cooling leaves it."""
        modes = {}
        for mode, (nbar, usual) in enumerate(zip(nbars, self._nbars, strict=True)):
            size = max(sim.cutoff(usual, 1e-4), 60)
            while size < sim.cutoff(nbar, 1e-3):
                size *= 2
            if size > MAX_STATES:
                raise Unknown(TOO_HOT)
            motion = sim.thermal(nbar, size)
            modes[mode] = motion / motion.sum()
        axial, shares = modes.pop(0), [(1 - shelved) / 2, (1 - shelved) / 2, shelved]
        rows = {level: share * axial for level, share in enumerate(shares) if share}
        return Ensemble(rows, 0, modes, [0.0] * len(nbars))

    def step(self, before: Ensemble, kind: int, light: Light, time: float) -> Ensemble:
        """The class of shots number `kind` after `time` in any light but Doppler cooling's."""
        ion = before.copy()
        if light.beam_397:
            for level in ion.rows.keys() & GROUND:
                ion.add(D_THREE_HALVES, ion.take(level, -math.expm1(-DIPOLE_RATE * time)))
        if light.sigma:
            self._sigma(ion, light, time)
        if not light.rabi_729:
            self._quench(ion, light, time)
            self._heat(ion, time)
        else:
            self._shine(ion, kind, light, time)
            if ion.spills(ion.focus):
                roomier = before.copy()
                roomier.grow(ion.focus, 2 * len(ion.motion(ion.focus)))
                return self.step(roomier, kind, light, time)
        if light.beam_866 and D_THREE_HALVES in ion.rows:
            moved = ion.take(D_THREE_HALVES, -math.expm1(-DIPOLE_RATE * time)) / 2
            for level in GROUND:
                ion.add(level, moved)
        return ion

    def _heat(self, ion: Ensemble, time: float) -> None:
        ion.owed = [owed + rate * time for owed, rate in zip(ion.owed, self._heating, strict=True)]

    def _kick_spectators(self, ion: Ensemble, photons: float) -> None:
        for mode in ion.spectators:
            ion.owed[mode] += photons * self.spectrum.recoil[mode]

    def _heated(self, mode: int, heating_rate: float) -> sim.Apparatus:
        return replace(self.spectrum.modes[mode], heating_rate=min(heating_rate, 1e6))

    def _quench(self, ion: Ensemble, light: Light, time: float) -> None:
        share = -math.expm1(-light.return_rate * time)
        for level in [level for level in ion.rows if level in SHELF]:
            if share * ion.rows[level].sum() < 1e-7 and share < 0.5:
                continue
            moved = sim.light.recoil(self._apparatus(ion.focus, 0.0), ion.take(level, share))
            if ion.spectators:
                self._kick_spectators(ion, float(moved.sum()))
            if not light.beam_866:
                ion.add(D_THREE_HALVES, moved * TO_D_THREE_HALVES)
                moved = moved * (1 - TO_D_THREE_HALVES)
            kept = to_cooling_state(level, self.truth.leakage)
            ion.add(S_COOL, moved * kept)
            ion.add(S_OTHER, moved * (1 - kept))

    def _sigma(self, ion: Ensemble, light: Light, time: float) -> None:
        """Pumping towards S1/2(−1/2). The wrong polarisation pumps back, and goes on scattering.

        A photon's absorption and its emission each give a third of their recoil to a mode.
        """
        impurity, lifetimes = self.truth.sigma_impurity, light.sigma * time / self.truth.sigma_time
        recoil = [SIGMA_PHOTONS * 2 / 3 * mode.eta(397e-9) ** 2 for mode in self.spectrum.modes]
        done = -math.expm1(-lifetimes)
        pumped = 2 * impurity * lifetimes
        ion.owed = [owed + pumped * kick for owed, kick in zip(ion.owed, recoil, strict=True)]
        shares = {S_OTHER: (1 - impurity) * done, S_COOL: impurity * done}
        moved = {level: ion.take(level, shares[level]) for level in GROUND if level in ion.rows}
        for level, populations in moved.items():
            if level == S_OTHER:
                populations = diffuse(populations, recoil[ion.focus])
                for mode in ion.spectators:
                    ion.owed[mode] += float(populations.sum()) * recoil[mode]
            ion.add(S_COOL + S_OTHER - level, populations)

    def _driven_at(self, frequency: float) -> tuple[int | None, list[Line]]:
        """The mode whose sideband a laser is on, and each ground state's line if that is near."""
        spectrum = self.spectrum
        ranked = spectrum.ranked(frequency, self._nbars)
        modes = np.count_nonzero(spectrum.orders[ranked], axis=1)
        ranked = ranked[modes <= 1]
        (changed,) = spectrum.orders[ranked[0]].nonzero()
        reach = (MAX_ORDER + 0.5) * max(mode.mode_frequency for mode in spectrum.modes)
        lines = []
        for ground in GROUND:
            best = ranked[spectrum.ground[ranked] == ground][0]
            line = next(x for x in spectrum.lines if x[:2] == (ground, spectrum.excited[best]))
            if best == ranked[0] or abs(frequency - line.frequency) <= reach:
                lines.append(line)
        return (int(changed[0]) if len(changed) else None), lines

    def _rabi_factor(self, ion: Ensemble, kind: int) -> float:
        """What the spectators and the noise leave of the Rabi frequency, in this class of shots.

        The shots with the hottest spectator stay the same ones. Rounding lets pulses share a solve.
        """
        classes = len(self.weights) > 1
        factor, spreads = 1.0, [self.truth.rabi_noise]
        offsets = [self.truth.rabi_noise * _NORMAL[kind] * classes]
        for mode, motion in ion.spectators.items():
            weighted = motion * sim.coupling(self.spectrum.etas[mode], 0, len(motion))
            factor *= (mean := float(weighted.sum()))
            if classes:
                ranks, sums = np.cumsum(np.append(0, motion)), np.cumsum(np.append(0, weighted))
                means = np.diff(np.interp(_EDGES, ranks, sums)) / _WEIGHTS / mean - 1
                offsets.append(float(means[kind]))
                spreads.append(math.sqrt(_WEIGHTS @ means**2))
        offset = sum(a * b for a, b in zip(offsets, spreads, strict=False))
        return round(200 * abs(factor * (1 + offset / (math.hypot(*spreads) or 1)))) / 200

    def _shine(self, ion: Ensemble, kind: int, light: Light, time: float) -> None:
        mode, lines = self._driven(light.frequency_729 - light.shift)
        if mode is not None:
            ion.turn_to(mode)
        ion.settle(ion.focus, _OWED)
        for mode in ion.spectators:
            ion.settle(mode, 0.1)
        rabi, beams = light.rabi_729 * self._rabi_factor(ion, kind), []
        mains = self.truth.mains_729 * _SINE[kind] if len(self.weights) > 1 else 0.0
        for line in lines:
            moved = self.spectrum.sensitivity[line.excited] - self.spectrum.sensitivity[line.ground]
            detuning = light.frequency_729 - line.frequency - mains * moved
            beams.append(_Beam(line, rabi * line.strength, detuning))
        self._heat(ion, time)
        if light.return_rate * time < 1:
            for beam in beams:
                self._pulse(ion, beam._replace(detuning=beam.detuning - light.shift), time)
            self._quench(ion, light, time / 2)
            return
        self._quench(ion, light, time)
        for beam in reversed(beams):
            if beam.line.ground in ion.rows:
                closed = abs(MAGNETIC[beam.line.excited]) == 2.5
                (self._cool if closed else self._pump)(ion, beam, light, time)

    def _stark_shift(self, ion: Ensemble, beam: _Beam, detuning: float) -> float:
        """How far the spectators' first sidebands move the driven line, to the nearest 100 Hz."""
        shift = 0.0
        for mode in ion.spectators:
            strength = (beam.rabi * self.spectrum.etas[mode]) ** 2 * (2 * ion.nbar(mode) + 1)
            for order in (-1, 1):
                gap = detuning - order * self.spectrum.modes[mode].mode_frequency
                shift -= strength / 4 * gap / (gap**2 + 4 * strength + 1)
        return round(shift, -2)

    def _side_gaps(self, beam: _Beam, detuning: float, mode: int) -> tuple[float, float]:
        """The detunings from a spectator's red and blue sidebands, which the carrier shifts."""
        dressed = math.copysign(math.hypot(detuning, beam.rabi), detuning)
        spacing = self.spectrum.modes[mode].mode_frequency
        return dressed + spacing, dressed - spacing

    def _side_strengths(self, ion: Ensemble, beam: _Beam, mode: int) -> tuple[Array, Array]:
        """The squared Rabi frequencies of a spectator's first red and blue sidebands."""
        size, eta = len(ion.spectators[mode]), self.spectrum.etas[mode]
        carrier = ion.spectators[mode] @ sim.coupling(eta, 0, size)
        red, blue = ((beam.rabi / carrier * sim.coupling(eta, m, size)) ** 2 for m in (-1, 1))
        return red, blue

    def _own_strength(self, ion: Ensemble, beam: _Beam, detuning: float) -> tuple[float, float]:
        """The mean squared Rabi frequency of the driven sideband, and the detuning from that."""
        motion, spacing = ion.motion(ion.focus), self.spectrum.modes[ion.focus].mode_frequency
        order = round(detuning / spacing)
        coupling = sim.coupling(self.spectrum.etas[ion.focus], order, len(motion))
        gap = math.hypot(detuning, beam.rabi) - abs(order) * spacing if order else detuning
        return beam.rabi**2 * float(motion @ coupling**2), gap

    def _pulse(self, ion: Ensemble, beam: _Beam, time: float) -> None:
        ground, excited = beam.line[:2]
        if not ion.rows.keys() & {ground, excited}:
            return
        empty, taken = np.zeros(len(next(iter(ion.rows.values())))), 0.0
        lower, upper = ion.rows.get(ground, empty), ion.rows.get(excited, empty)
        for mode, motion in ion.spectators.items():
            share, gaps = float(lower.sum()), self._side_gaps(beam, beam.detuning, mode)
            weak = (beam.rabi * self.spectrum.etas[mode]) ** 2 / 2
            if weak < _CLOSE * min(gap**2 for gap in gaps):
                ion.owed[mode] += share * weak / gaps[1] ** 2
                continue
            # The driven sideband splits the ground state, and so the spectator's lines, in two.
            split = self._own_strength(ion, beam, beam.detuning)[0] ** 0.5 * np.array(
                [[-0.5], [0.5]]
            )
            chances = []
            for strength, gap in zip(self._side_strengths(ion, beam, mode), gaps, strict=True):
                total = strength + (gap + split) ** 2 + 1
                flops = strength / total * np.sin(np.pi * total**0.5 * time) ** 2
                chances.append(share * flops.mean(axis=0))
            ion.spectators[mode] = _hop(motion, chances[0], chances[1])
            taken += float(motion @ (chances[0] + chances[1]))
        if taken:
            ion.owed = [q + taken * r for q, r in zip(ion.owed, self.spectrum.recoil, strict=True)]
        lower, upper = sim.light.pulse(
            self._apparatus(ion.focus, 0.0),
            lower,
            upper,
            rabi=beam.rabi * round(math.sqrt(max(1 - taken, 0)), 2),
            detuning=beam.detuning - self._stark_shift(ion, beam, beam.detuning),
            time=time,
        )
        if self.truth.bump_share:
            carrier, blue = self._bump_rates(ion, beam, beam.detuning, 0.0)
            moved = (lower - upper) * -math.expm1(-2 * carrier * time) / 2
            lower, upper = lower - moved, upper + moved
            ion.owed[ion.focus] += blue * time * float(lower.sum())
        ion.rows[ground], ion.rows[excited] = lower, upper

    def _bump_rates(
        self, ion: Ensemble, beam: _Beam, detuning: float, width: float
    ) -> tuple[float, float]:
        """The bumps' rates on the carrier, and on the blue sideband of the ground state."""
        mode = self.spectrum.modes[ion.focus]
        rabis = beam.rabi * np.array([1, self.spectrum.etas[ion.focus]])
        rates = bump_rate(self.truth, rabis, detuning - np.array([0, mode.mode_frequency]), width)
        return float(rates[0]), float(rates[1])

    def _cool(self, ion: Ensemble, beam: _Beam, light: Light, time: float) -> None:
        """Both lasers on a closed cycle. What leaks from it leaves half-way, on average."""
        ground, focus, recoil = beam.line.ground, ion.focus, self.spectrum.recoil
        detuning, decay = beam.detuning - light.shift, light.return_rate
        before = ion.rows[ground]
        share = max(float(before.sum()), NEGLIGIBLE)
        scattering = self._cool_spectators(ion, beam, light, time, share)
        heating = blue = 0.0
        if self.truth.bump_share:
            carrier, blue = self._bump_rates(ion, beam, detuning, decay / math.tau)
            scattering += carrier / (1 + 2 * carrier / decay)
        if share > 0.5:
            # Heating competes with the cooling, so it is solved with it, in steps of 10 %.
            heating, usual = self._heating[focus], self._heating[focus] + 10
            ion.owed[focus] = max(ion.owed[focus] - heating * time, 0.0)
            more = scattering * recoil[focus] + blue
            heating += usual * (1.1 ** round(math.log1p(more / usual) / math.log(1.1)) - 1)
        after = sim.light.drive(
            self._apparatus(focus, heating),
            before,
            rabi=beam.rabi * round(math.sqrt(max(1 - 2 * scattering / decay, 0.01)), 2),
            detuning=beam.detuning - self._stark_shift(ion, beam, detuning),
            rabi_854=light.rabi_854,
            detuning_854=light.detuning_854,
            time=time,
        )
        order = round(detuning / self.spectrum.modes[focus].mode_frequency)
        if order:
            carrier = float(lorentzian(beam.rabi, detuning, decay / math.tau))
            scattering += carrier / (1 + 2 * carrier / decay)
        gained = mean_n(after - before) / share - heating * time
        cycles = abs(gained / (order + recoil[focus]))
        self._kick_spectators(ion, share * (cycles + scattering * time))
        lost = 0.0 if light.beam_866 else TO_D_THREE_HALVES
        chances = {S_COOL + S_OTHER - ground: self.truth.leakage, D_THREE_HALVES: lost}
        gone = -math.expm1(-cycles * sum(chances.values()))
        ion.rows[ground] = after * (1 - gone)
        for level, chance in chances.items():
            if gone and chance:
                ion.add(level, (before + after) * (gone * chance / sum(chances.values()) / 2))

    def _cool_spectators(
        self, ion: Ensemble, beam: _Beam, light: Light, time: float, share: float
    ) -> float:
        """Drive the spectators' first sidebands; returns the rate of photons that this scatters."""
        detuning, decay, scattering = beam.detuning - light.shift, light.return_rate, 0.0
        width = decay / math.tau + self.truth.linewidth_729
        for mode, motion in ion.spectators.items():
            gaps = np.array(self._side_gaps(beam, detuning, mode))
            unit = lorentzian(1.0, gaps, width) + bump_rate(self.truth, 1.0, gaps, width)
            weak = unit * (beam.rabi * self.spectrum.etas[mode]) ** 2 * time
            if weak.max() < 10 * _CLOSE:
                ion.owed[mode] += share * float(weak[1])
                continue
            ion.settle(mode)
            strength, gap = self._own_strength(ion, beam, detuning)
            red, blue = np.array(self._side_strengths(ion, beam, mode)) * unit[:, None]
            saturation = 1 + 2 * (red + blue + lorentzian(strength**0.5, gap, width)) / decay
            down, up = red / saturation * share * time, blue / saturation * share * time
            steps = math.ceil(4 * (down + up).max() + 1e-9)
            ion.spectators[mode] = _hop(ion.spectators[mode], down / steps, up / steps, steps)
            scattering += float((motion + ion.spectators[mode]) @ (down + up)) / 2 / share / time
        return scattering

    def _pump(self, ion: Ensemble, beam: _Beam, light: Light, time: float) -> None:
        """Both lasers on an open line: Lorentzian rates on the carrier and nearby sidebands."""
        ground, mode = beam.line.ground, self.spectrum.modes[ion.focus]
        size, eta, decay = len(ion.rows[ground]), self.spectrum.etas[ion.focus], light.return_rate
        orders = np.arange(-3, 4)
        gaps = beam.detuning - light.shift - orders * mode.mode_frequency
        strengths = np.array([sim.coupling(eta, order, size) for order in range(-3, 4)]) ** 2
        rate = lorentzian(beam.rabi, gaps, decay / math.tau) @ strengths
        kept = to_cooling_state(beam.line.excited, self.truth.leakage)
        crossing = kept if ground == S_OTHER else 1 - kept
        moved = ion.take(ground, -np.expm1(-crossing * rate / (1 + 2 * rate / decay) * time))
        ion.add(S_COOL + S_OTHER - ground, sim.light.recoil(self._apparatus(ion.focus, 0.0), moved))
        self._kick_spectators(ion, float(moved.sum()) / crossing)
