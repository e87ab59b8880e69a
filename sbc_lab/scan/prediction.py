"""What a shot should give, by the `realistic` model and the lab's calibrations."""

import numpy as np
from numpy.typing import NDArray

import sim
from sbc_lab.hardware.shot import Probe
from sbc_lab.hardware.timing import overheads
from sbc_lab.lab import Lab

Array = NDArray[np.float64]
_TOLERANCE = 1e-4


def motion_at_probe(lab: Lab, schedule: sim.Schedule) -> Array:
    """The Fock populations after `schedule`, and the heating until the probe starts."""
    wait = overheads(lab).dark_time
    return sim.simulate(lab.apparatus, schedule, tolerance=_TOLERANCE, wait=wait).populations


def excitation(lab: Lab, populations: Array, probe: Probe) -> float:
    """The chance that `probe` shelves the ion, off-resonant excitation included."""
    apparatus = lab.apparatus
    rabi, detuning, time = probe.from_carrier(apparatus)
    _, shelved = sim.light.pulse(
        apparatus, populations, np.zeros_like(populations), rabi=rabi, detuning=detuning, time=time
    )
    return float(shelved.sum())
