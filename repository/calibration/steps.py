"""Each calibration on its own. sbc_lab.calibration.steps holds the measurements."""

from artiq.experiment import EnvExperiment

from sbc_lab.calibration.experiment import Calibration


class DetectionThreshold(Calibration, EnvExperiment):
    """1. Detection histogram and threshold

    Photon counts with the 866 on and off, fitted by two Poisson peaks.
    """


class LineFrequencies(Calibration, EnvExperiment):
    """2. 729 line frequencies

    The carriers of the pumping and the cooling line, on the Doppler-cooled ion.
    """


class ModeFrequency(Calibration, EnvExperiment):
    """3. Mode frequency

    Half the distance between the first red and blue sidebands.
    """


class CarrierFlop(Calibration, EnvExperiment):
    """4. 729 Rabi frequency and Doppler temperature

    A carrier flop, fitted with the exact couplings of a thermal state.
    """


class PowerCurve(Calibration, EnvExperiment):
    """5. 854 power against DDS amplitude

    With the power meter if wiring.power_meter names one, and by the ion's quench rate if not.
    """


class QuenchRate(Calibration, EnvExperiment):
    """6. 854 resonance and alpha from the quench rate

    The quick route: how fast D5/2 empties, against EOM set-point and power.
    """


class LightShift(Calibration, EnvExperiment):
    """7. 854 resonance and alpha from the light shift

    The published route: cooling dips against set-point and power, then Ω = α√P.
    """


class CoolingScan(Calibration, EnvExperiment):
    """8. 854 resonance and alpha from the cooling

    Fine scans of the 854's detuning and power at 1 ms of cooling.
    """


class Verification(Calibration, EnvExperiment):
    """9. Verify the cooling

    Optimises lab.toml's standard cooling, plays it, and compares with the prediction.
    """
