"""The light of one `realistic` stage, and what it does to a mode whose sidebands it passes by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim._types import TWO_PI, Floats
from sim.ion.apparatus import Apparatus
from sim.ion.atom import GAMMA, GAMMA_10, GAMMA_20, effective_linewidth, light_shift, saturation
from sim.ion.fock import spectrum
from sim.solvers import band

_STEPS = 4  # implicit steps of the rate equations
_ORDERS = 8  # sidebands on either side of the carrier
_NEGLIGIBLE = 1e-7  # a sideband that moves less of any state is left out


@dataclass(frozen=True)
class Exposure:
    """The 729 for each of `times`, with a quench after each. The 854 is on too unless it is 0.

    Frequencies are in Hz, and `detuning` is counted from the unshifted carrier.
    """

    rabi: float
    detuning: float
    times: tuple[float, ...]
    rabi_854: float = 0.0
    detuning_854: float = 0.0

    @cached_property
    def duration(self) -> float:
        """The 729 time."""
        return math.fsum(self.times)

    @cached_property
    def offset(self) -> float:
        """The detuning from the carrier as the 854's light shift leaves it."""
        return self.detuning - float(light_shift(self.rabi_854, self.detuning_854))

    @cached_property
    def decay(self) -> float:
        """The rate at which the excited ion returns to S1/2 while the 729 is on, in 1/s."""
        both = self.rabi_854, self.detuning_854
        return GAMMA_10 + TWO_PI * float(effective_linewidth(*both) / (1 + 2 * saturation(*both)))

    def damping(self, linewidth: float) -> float:
        """The rate at which the 729's coherence is lost, in 1/s. A decay back to D5/2 counts."""
        return math.pi * linewidth + self.decay / 2 * GAMMA / GAMMA_20

    def dressed(self, share: float) -> float:
        """`offset` as a sideband sees it, which the carrier's Stark shift pulls inwards.

        `share` is what the motion leaves of the square of the carrier's Rabi frequency.
        """
        return math.copysign(math.hypot(self.offset, self.rabi * math.sqrt(share)), self.offset)

    def excitations(self, strengths: Floats, gaps: Floats, linewidth: float) -> Floats:
        """How often two-level systems are excited, each on its own.

        `strengths` are their Rabi frequencies squared and `gaps` their detunings, both angular.
        """
        damping = self.damping(linewidth)
        power = gaps**2 + damping**2
        if self.rabi_854:
            rates = strengths / 2 * damping / power
            return self.duration * rates / (1 + 2 * rates / self.decay)
        total = np.zeros(strengths.shape)
        depth, speed = strengths / (strengths + power), np.sqrt(strengths + gaps**2)
        for time, count in zip(*np.unique(self.times, return_counts=True), strict=True):
            ringing = math.exp(-damping * time) * np.cos(speed * time)
            total += count / 2 * (1 - np.exp(-damping * time * depth) * (1 - depth * (1 - ringing)))
        return total


class Bystander:
    """One mode under an exposure, by rate equations on each of its sidebands.

    That is right where they are far from resonance, and a first estimate where one is near.
    `share` is what the other modes leave of the Rabi frequency's square. A `probe` is a single
    pulse, which meets the populations as they are.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        populations: Floats,
        light: Exposure,
        share: float,
        probe: bool = False,
    ) -> None:
        size, table = len(populations), spectrum(apparatus.eta_729, len(populations))
        width = min(band.half_width(table), _ORDERS, size - 1)
        strengths = share * (TWO_PI * light.rabi * band.resize(table, width)) ** 2
        strengths *= band.neighbours(np.ones(size), width)
        strengths[:, width] = 0
        lines = apparatus.mode_frequency * np.arange(-width, width + 1)
        gaps = TWO_PI * (
            light.dressed(share * float(populations @ table[:, band.half_width(table)] ** 2))
            - lines
        )
        counts = light.excitations(strengths, gaps, apparatus.linewidth_729)
        felt = np.flatnonzero(counts.max(axis=0) > _NEGLIGIBLE)
        self._generator = band.resize(counts, int(np.abs(felt - width).max(initial=1)))
        band.conserve(self._generator, 0)

        steps = [populations] if probe else self._steps(populations, 1.0)
        mean = np.mean(steps, axis=0)
        self.mean: Floats = mean  # its populations, averaged over the exposure
        self.photons = float(mean @ counts.sum(axis=1))
        levels = np.arange(size)
        # The share of its energy that the light adds or takes.
        self.change = float(abs((steps[-1] - populations) @ levels) / (populations @ levels + 0.3))

        # A sideband shifts both the state that it leaves and the one that it reaches.
        both = strengths + strengths[:, ::-1]
        damping = light.damping(apparatus.linewidth_729)
        shifts = -both * gaps / (4 * (gaps**2 + damping**2) + 2 * both * (not light.rabi_854))
        self.shift = float(mean @ shifts.sum(axis=1)) / TWO_PI  # of every other line, in Hz

    def scatter(self, columns: Floats, share: float) -> Floats:
        """Columns of populations afterwards, if the ion is free for a `share` of the time."""
        return self._steps(columns, share)[-1]

    def _steps(self, columns: Floats, share: float) -> list[Floats]:
        from scipy.linalg.lapack import dgbtrf, dgbtrs

        width = band.half_width(self._generator)
        matrix = np.zeros((len(columns), 3 * width + 1))
        matrix[:, width:] = -share / _STEPS * self._generator
        matrix[:, 2 * width] += 1
        factors, pivots, _ = dgbtrf(matrix.T, width, width, overwrite_ab=True)
        steps = [columns]
        for _ in range(_STEPS):
            steps.append(dgbtrs(factors, width, width, steps[-1], pivots)[0])
        return steps[1:]


def stark_slope(shifts: Floats, populations: Sequence[Floats], carriers: Sequence[Floats]) -> float:
    """How the spectators' Stark shift grows as the square of their factor falls below its mean.

    What a spectator's carrier loses, its sidebands gain, and its share of `shifts` comes from them.
    """
    pairs = list(zip(populations, carriers, strict=True))
    squares = np.array([own @ carrier**2 for own, carrier in pairs])
    variances = np.maximum([own @ carrier**4 for own, carrier in pairs] - squares**2, 0)
    return float(shifts / (1 - squares + 1e-9) @ variances / (variances.sum() + 1e-20))
