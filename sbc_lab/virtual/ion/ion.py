"""The virtual ion: Fock populations in five electronic levels, changed by light alone.

Coherence lasts for one stretch of constant light; between two stretches only populations are kept.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

import sim
from sbc_lab.virtual.ion.optics import Exposure, Light
from sbc_lab.virtual.ion.truth import Truth
from sim.ion.atom import GAMMA_10, lamb_dicke
from sim.schedule import MAX_ORDER
from sim.solvers.motion import diffuse

Array = NDArray[np.float64]

# Rows: S1/2(−1/2) and S1/2(+1/2), the D5/2 levels that each couples to, and D3/2.
S_COOL, S_OTHER, D_COOL, D_OTHER, D_THREE_HALVES = range(5)
TO_D_THREE_HALVES = 0.0066  # Share of the decays of P3/2.
PUMP_BRANCHING = 2 / 3  # Share of D5/2(−3/2) that a quench brings to S1/2(−1/2).
DIPOLE_RATE = 1e6  # At which the 397 alone empties S1/2, and the 866 empties D3/2.
SIGMA_PHOTONS = 3  # That the σ beam scatters, on average, to pump one ion.
NEGLIGIBLE = 1e-9


class State:
    """An ensemble that is never changed, and is compared by identity."""

    def __init__(self, levels: Array, probed: Array | None = None, unknown: str = "") -> None:
        self.unknown = unknown  # Why nothing can be said of the ion, until it is Doppler cooled.
        self.levels = levels
        self.probed = probed  # The Fock populations that the last 729 pulse met.

    @cached_property
    def shelved(self) -> float:
        """The chance to be in D5/2."""
        return float(self.levels[D_COOL : D_OTHER + 1].sum())

    @cached_property
    def collapsed(self) -> tuple["State", "State"]:
        """What is left after the ion was seen bright, and after it was seen dark."""
        dark = np.zeros_like(self.levels)
        dark[D_COOL : D_OTHER + 1] = self.levels[D_COOL : D_OTHER + 1]
        bright = self.levels - dark
        return State(bright / (bright.sum() or 1)), State(dark / (dark.sum() or 1))


class Ion:
    """The ion's answer to light, for one set of true values. Each step is solved once."""

    def __init__(self, truth: Truth) -> None:
        self.truth = truth
        self.apparatus = sim.Apparatus(
            mode_frequency=truth.mode_frequency,
            initial_nbar=truth.doppler_nbar,
            heating_rate=truth.heating_rate,
            linewidth_729=truth.linewidth_729,
            angle_729=truth.angle_729,
            angle_854=truth.angle_854,
        )
        self.size = max(sim.cutoff(truth.doppler_nbar, tolerance=1e-4), 60)
        self.after = lru_cache(maxsize=256)(self._after)
        self.step = lru_cache(maxsize=8192)(self._step)
        self.thermal = lru_cache(maxsize=256)(self._thermal)

    def _thermal(self, nbar: float, shelved: float) -> State:
        shares = np.array([(1 - shelved) / 2, (1 - shelved) / 2, shelved, 0, 0])
        motion = sim.thermal(nbar, self.size)
        return State(np.outer(shares, motion / motion.sum()))

    def _after(self, state: State, exposure: Exposure) -> State:
        for time, light in exposure.segments:
            state = self.step(state, light, time)
        return state

    @staticmethod
    @lru_cache(maxsize=256)
    def return_rate(light: Light) -> float:
        """The rate at which D5/2 empties."""
        return float(sim.quench_rate(light.rabi_854, light.detuning_854)) + GAMMA_10

    def _step(self, state: State, light: Light, time: float) -> State:
        if light.unmodelled:
            return State(state.levels, state.probed, light.unmodelled)
        if light.doppler.fluorescence:
            return self._doppler(state, light, time)
        levels, probed = state.levels.copy(), state.probed
        if light.sigma:
            self._sigma(levels, light, time)
        if light.beam_397:
            moved = levels[: S_OTHER + 1] * -math.expm1(-DIPOLE_RATE * time)
            levels[: S_OTHER + 1] -= moved
            levels[D_THREE_HALVES] += moved.sum(axis=0)
        if not light.rabi_729:
            self._quench(levels, light, time)
            self._heat(levels, time)
        elif self.return_rate(light) * time < 1:
            probed = levels.sum(axis=0)
            self._pulse(levels, light, time)
            self._quench(levels, light, time / 2)
        else:
            self._quench(levels, light, time)
            lines = self._lines(light)
            if S_OTHER in lines:
                self._pump(levels, light, lines[S_OTHER], time)
            if S_COOL in lines:
                self._cool(levels, light, lines[S_COOL], time)
            else:
                self._heat(levels, time)
        if light.beam_866:
            moved = levels[D_THREE_HALVES] * -math.expm1(-DIPOLE_RATE * time)
            levels[D_THREE_HALVES] -= moved
            levels[: S_OTHER + 1] += moved / 2
        return State(levels, probed, state.unknown)

    def _doppler(self, state: State, light: Light, time: float) -> State:
        """n̄ relaxes, and the motion is thermal afterwards.

        Rounding lets successive shots start from the very same state, so that they are solved once.
        """
        lifetimes = light.doppler.friction * time / self.truth.doppler_time
        if lifetimes < (3 if state.unknown else 1e-3):
            return state
        limit = round((self.truth.doppler_nbar + 0.5) * light.doppler.limit - 0.5, 2)
        shelved = state.shelved * math.exp(-self.return_rate(light) * time)
        nbar = float(state.levels.sum(axis=0) @ np.arange(self.size))
        memory = max(math.exp(-lifetimes), shelved)
        return self.thermal(max(limit + round((nbar - limit) * memory, 1), 0.0), round(shelved, 3))

    def _sigma(self, levels: Array, light: Light, time: float) -> None:
        """Pumping towards S1/2(−1/2). The wrong polarisation pumps back, and goes on scattering."""
        impurity, lifetimes = self.truth.sigma_impurity, light.sigma * time / self.truth.sigma_time
        ground = levels[S_COOL] + levels[S_OTHER]
        moved = (levels[S_OTHER] - impurity * ground) * -math.expm1(-lifetimes)
        recoil = SIGMA_PHOTONS * 2 / 3 * lamb_dicke(397e-9, self.truth.mode_frequency) ** 2
        levels[S_OTHER] -= moved
        levels[S_COOL] += diffuse(moved, recoil)
        levels[S_COOL] = diffuse(levels[S_COOL], 2 * impurity * lifetimes * recoil)

    def _lines(self, light: Light) -> dict[int, float]:
        """The 729's detuning for each ground state that it drives.

        That is the one whose line is nearer, and in a stiff trap also the other, by its sidebands.
        """
        detunings = {
            S_COOL: light.frequency_729 - self.truth.line_cooling,
            S_OTHER: light.frequency_729 - self.truth.line_pumping,
        }
        nearest = min(map(abs, detunings.values()))
        reach = max(nearest, (MAX_ORDER + 0.5) * self.truth.mode_frequency)
        return {ground: found for ground, found in detunings.items() if abs(found) <= reach}

    def _heat(self, levels: Array, time: float) -> None:
        # Less than a ten-thousandth of a quantum is not worth a solve.
        if time * self.truth.heating_rate > 1e-4:
            for row in levels:
                if row.sum() > 1e-5:
                    row[:] = sim.light.heat(self.apparatus, row, time)

    def _pulse(self, levels: Array, light: Light, time: float) -> None:
        for ground, detuning in self._lines(light).items():
            levels[ground], levels[ground + 2] = sim.light.pulse(
                self.apparatus,
                levels[ground],
                levels[ground + 2],
                rabi=light.rabi_729,
                detuning=detuning - float(sim.light_shift(light.rabi_854, light.detuning_854)),
                time=time,
            )

    def _quench(self, levels: Array, light: Light, time: float) -> None:
        share = -math.expm1(-self.return_rate(light) * time)
        for shelf, kept in ((D_COOL, 1 - self.truth.leakage), (D_OTHER, PUMP_BRANCHING)):
            moved = levels[shelf] * share
            if moved.sum() > NEGLIGIBLE:
                levels[shelf] -= moved
                moved = sim.light.recoil(self.apparatus, moved)
                lost = 0.0 if light.beam_866 else TO_D_THREE_HALVES
                levels[D_THREE_HALVES] += moved * lost
                levels[S_COOL] += moved * (1 - lost) * kept
                levels[S_OTHER] += moved * (1 - lost) * (1 - kept)

    def _cool(self, levels: Array, light: Light, detuning: float, time: float) -> None:
        """Both lasers on the closed cycle. What leaks from it leaves half-way, on average."""
        before = levels[S_COOL].copy()
        after = sim.light.drive(
            self.apparatus,
            before,
            rabi=light.rabi_729,
            detuning=detuning,
            rabi_854=light.rabi_854,
            detuning_854=light.detuning_854,
            time=time,
        )
        shifted = detuning - float(sim.light_shift(light.rabi_854, light.detuning_854))
        order = max(abs(round(shifted / self.truth.mode_frequency)), 1)
        cycles = (
            abs((after - before) @ np.arange(self.size)) / order / max(before.sum(), NEGLIGIBLE)
        )
        lost = 0.0 if light.beam_866 else TO_D_THREE_HALVES
        chances = np.array([self.truth.leakage, lost])
        gone = -math.expm1(-cycles * chances.sum())
        levels[S_COOL] = after * (1 - gone)
        if gone:
            shares = chances / chances.sum() * gone
            levels[[S_OTHER, D_THREE_HALVES]] += np.outer(shares, (before + after) / 2)

    def _pump(self, levels: Array, light: Light, detuning: float, time: float) -> None:
        """Both lasers on the pumping line: Lorentzian rates on the carrier and nearby sidebands."""
        width = self.return_rate(light)
        detuning -= float(sim.light_shift(light.rabi_854, light.detuning_854))
        rate = np.zeros(self.size)
        for order in range(-3, 4):
            coupling = sim.coupling(self.apparatus.eta_729, order, self.size)
            offset = math.tau * (detuning - order * self.truth.mode_frequency)
            rate += (math.tau * light.rabi_729 * coupling) ** 2 * width / (width**2 + 4 * offset**2)
        saturated = rate / (1 + 2 * rate / width)
        moved = levels[S_OTHER] * -np.expm1(-PUMP_BRANCHING * saturated * time)
        levels[S_OTHER] -= moved
        levels[S_COOL] += sim.light.recoil(self.apparatus, moved)
