"""What the 397 and the 866 do together: fluorescence, Doppler cooling, and catching a hot ion.

The ion is a two-level atom with the width of P1/2. Every effect is counted relative to what the
example's settings give, so that `bright_rate` and `doppler_nbar` are stated as they are measured.
"""

import math
from typing import NamedTuple

LINEWIDTH_397 = 21.6e6
PEAK_SATURATION = 1.2  # The 397's I/I_sat when its AOM is saturated.
HOT_SHIFT = 36e6  # The Doppler shift of a hot ion.
RF_HEATING = 0.5  # Of a hot ion, as a share of what the rescue setting takes away.

# The example's settings: detunings from `resonance_397`, and amplitudes at 6 dB.
DOPPLER_DETUNING, DOPPLER_AMPLITUDE = -11e6, 0.4
DETECTION_DETUNING, DETECTION_AMPLITUDE = -6e6, 0.5
RESCUE_DETUNING, RESCUE_AMPLITUDE = -36e6, 0.8
LAMP_AMPLITUDE = 0.5  # Of the 866 and of the σ beam.
_EXAMPLE_ATTENUATION = 10 ** (-6 / 20)
_SATURATING_LEVEL = 0.45
_HALF_REPUMPED = 0.25  # The relative 866 power at which D3/2 holds the ion half of the time.


class Doppler(NamedTuple):
    """Four factors that are 1 at the example's setting for each task."""

    fluorescence: float = 0.0
    limit: float = 1.0  # On n̄ + 1/2.
    friction: float = 0.0  # Negative for a beam to the blue of the line, which heats.
    rescue: float = 0.0


def _diffracted(level: float) -> float:
    return math.sin(math.pi / 2 * level / _SATURATING_LEVEL) ** 2


def lamp_power(level: float) -> float:
    """The power of the 866 or the σ beam at an RF `level`, relative to the example's."""
    return _diffracted(level) / _diffracted(LAMP_AMPLITUDE * _EXAMPLE_ATTENUATION)


def _absolute(detuning: float, level: float) -> Doppler:
    saturation = PEAK_SATURATION * _diffracted(level)

    def broadened(offset: float) -> float:
        return 1 + saturation + (2 * offset / LINEWIDTH_397) ** 2

    return Doppler(
        saturation / broadened(detuning),
        broadened(detuning) / max(abs(detuning), 1.0),
        -saturation * detuning / broadened(detuning) ** 2,
        saturation / broadened(detuning + HOT_SHIFT) - saturation / broadened(detuning - HOT_SHIFT),
    )


def tuned(detuning: float, level: float) -> Doppler:
    """The effects of a 397 at `detuning` from the line, with the RF `level` on its AOM."""
    found = _absolute(detuning, level)
    cooling = _absolute(DOPPLER_DETUNING, DOPPLER_AMPLITUDE * _EXAMPLE_ATTENUATION)
    detecting = _absolute(DETECTION_DETUNING, DETECTION_AMPLITUDE * _EXAMPLE_ATTENUATION)
    rescuing = _absolute(RESCUE_DETUNING, RESCUE_AMPLITUDE * _EXAMPLE_ATTENUATION)
    return Doppler(
        found.fluorescence / detecting.fluorescence,
        found.limit / cooling.limit,
        found.friction / cooling.friction,
        max(found.rescue / rescuing.rescue - RF_HEATING, 0.0) / (1 - RF_HEATING),
    )


FIXED = Doppler(1.0, 1.0, 1.0, 1.0)  # A 397 on a plain TTL has one setting for all three tasks.


def repumped(effects: Doppler, power_866: float) -> Doppler:
    """`effects` with this relative power of the 866. A weak one slows everything alike."""
    share = (1 + _HALF_REPUMPED) * power_866 / (power_866 + _HALF_REPUMPED)
    fluorescence, limit, friction, rescue = effects
    return Doppler(share * fluorescence, limit, share * friction, share * rescue)
