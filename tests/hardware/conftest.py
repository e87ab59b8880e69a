import pytest

from sbc_lab.lab import Lab
from sbc_lab.virtual.crate.waveforms import signals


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
