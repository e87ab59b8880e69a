"""Commands and virtual runs collect garbage less often, and leave the process's setting alone."""

import gc

import pytest
from artiq.experiment import EnvExperiment


@pytest.fixture(autouse=True)
def _own_setting():
    before = gc.get_threshold()
    yield
    gc.set_threshold(*before)


@pytest.mark.parametrize(("own", "meanwhile"), [(900, 200_000), (500_000, 500_000), (0, 0)])
def test_a_run_that_fails_gives_the_setting_back(session, own, meanwhile):
    class Failing(EnvExperiment):
        def run(self):
            raise RuntimeError(gc.get_threshold()[0])

    gc.set_threshold(own)
    with pytest.raises(RuntimeError, match=f"^{meanwhile}$"):
        session().run(Failing)
    assert gc.get_threshold()[0] == own


def test_a_command_gives_the_setting_back(cli):
    gc.set_threshold(900)
    cli("--help")
    assert gc.get_threshold()[0] == 900
