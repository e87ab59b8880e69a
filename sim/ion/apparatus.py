"""What the physics needs to know about a trap and its lasers."""

from dataclasses import dataclass

from sim._types import check
from sim.ion.atom import WAVELENGTH_729, WAVELENGTH_854, lamb_dicke


@dataclass(frozen=True)
class Apparatus:
    """One motional mode of one ion, and the beams on it. The defaults are the published trap.

    Frequencies are in Hz (Ω/2π), the heating rate in quanta/s, and angles in degrees from the
    mode's axis. `rabi_729` cools and `probe_rabi` measures; both are bare carrier Rabi
    frequencies. `readout_floor` and `readout_contrast` are thermometry's ε and ξ.
    """

    mode_frequency: float = 415e3
    initial_nbar: float = 30.5
    heating_rate: float = 11.4
    rabi_729: float = 50e3
    probe_rabi: float = 70e3
    linewidth_729: float = 1e3
    angle_729: float = 0.0
    angle_854: float = 45.0
    readout_floor: float = 0.03
    readout_contrast: float = 0.93

    def __post_init__(self) -> None:
        check(self, "mode_frequency", 1e4, 1e8)
        check(self, "initial_nbar", 0, 1000)
        check(self, "heating_rate", 0, 1e6)
        check(self, "rabi_729", high=1e7, positive=True)
        check(self, "probe_rabi", high=1e7, positive=True)
        check(self, "linewidth_729", 0, 1e7)
        check(self, "angle_729", -180, 180)
        check(self, "angle_854", -180, 180)
        check(self, "readout_floor", 0, 1)
        check(self, "readout_contrast", high=1, positive=True)
        if abs(abs(self.angle_729) - 90) < 0.01:
            raise ValueError("angle_729 must not be 90: a beam across the mode drives no sideband")

    @property
    def eta_729(self) -> float:
        """The Lamb-Dicke parameter of the 729 beam."""
        return lamb_dicke(WAVELENGTH_729, self.mode_frequency, self.angle_729)

    @property
    def eta_854(self) -> float:
        """The Lamb-Dicke parameter of the 854 beam: negative if it pushes against the 729."""
        sign = 1 if (abs(self.angle_729) < 90) == (abs(self.angle_854) < 90) else -1
        return sign * lamb_dicke(WAVELENGTH_854, self.mode_frequency, self.angle_854)
