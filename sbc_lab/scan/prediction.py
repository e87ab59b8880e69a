"""What a shot should give, by the `realistic` model and the lab's calibrations."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

import sim
from sbc_lab.hardware.shot import Probe
from sbc_lab.hardware.timing import overheads
from sbc_lab.lab import Lab

Array = NDArray[np.float64]
_TOLERANCE = 1e-4


def motions_at_probe(lab: Lab, schedule: sim.Schedule) -> dict[str, Array]:
    """Each mode's Fock populations after `schedule`, and the heating until the probe starts."""
    wait = overheads(lab).dark_time
    result = sim.simulate(lab.apparatus, schedule, tolerance=_TOLERANCE, wait=wait)
    return {name: mode.populations for name, mode in result.modes.items()}


def motion_at_probe(lab: Lab, schedule: sim.Schedule) -> Array:
    """The same for the axial mode alone."""
    return motions_at_probe(lab, schedule)[sim.AXIAL]


def excitation(lab: Lab, populations: Array | Mapping[str, Array], probe: Probe) -> float:
    """The chance that `probe` shelves the ion, off-resonant excitation included.

    `populations` are those of each mode, or of the probed one with the others in the ground state.
    """
    apparatus = lab.apparatus
    if not isinstance(populations, Mapping):
        populations = dict.fromkeys(apparatus.modes, sim.thermal(0, 20)) | {probe.mode: populations}
    rabi, detuning, time = probe.from_carrier(apparatus)
    return sim.light.shelving(apparatus, populations, rabi=rabi, detuning=detuning, time=time)
