from itertools import pairwise

import pytest

from sbc_lab.lab import Lab, folder
from sbc_lab.virtual.crate.waveforms import signals
from sbc_lab.virtual.session import Session


@pytest.fixture
def watch(session, shoot):
    def run(shot, settings=None, shots=1):
        scope = []
        shoot(session(settings), shot, shots, scope=scope)
        return signals(scope)

    return run


@pytest.fixture
def lab_with(lab_folder):
    """The example lab, with the settings of --set."""
    return lambda settings=None: Lab(None, lab_folder / "calibrations", settings)


@pytest.fixture
def surface(tmp_path):
    """Opens the `surface` example, with an ion that is as its lab.toml says."""
    folder.create(tmp_path / "surface", "surface")
    (tmp_path / "surface/calibrations/virtual.toml").unlink()
    return lambda settings=None: Session(tmp_path / "surface", settings, 1)


@pytest.fixture
def pulses():
    """(start, end) of each time that a signal is high."""
    return lambda history: [(a[0], b[0]) for a, b in pairwise(history) if a[1]]


@pytest.fixture
def at():
    """A signal's value at a time."""
    return lambda history, time: [value for when, value in history if when <= time][-1]
