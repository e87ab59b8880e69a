"""Maps, tolerance windows and sensitivities, against `simulate` on the changed lab."""

import math
from dataclasses import astuple, replace

import numpy as np
import pytest

import sim
from sim.solvers.errors import scenarios

WARM = sim.Apparatus(initial_nbar=4)
STAGE = sim.Continuous(1, 6e-4, 0.75e6)


@pytest.mark.parametrize("model", ["ideal", "realistic"])
def test_map_is_indexed_by_detuning_then_rabi_frequency(model):
    rabis, detunings = [0.5e6, 2e6], [-20e6, 0, 20e6]
    found = sim.cooling_map(WARM, time=3e-4, rabi_854=rabis, detuning_854=detunings, model=model)
    results = [
        [sim.simulate(WARM, [sim.Continuous(1, 3e-4, r, d)], model) for r in rabis]
        for d in detunings
    ]
    assert found.ground == pytest.approx(
        np.array([[r.ground for r in row] for row in results]), abs=2e-5
    )
    assert found.nbar == pytest.approx(
        np.array([[r.nbar for r in row] for row in results]), abs=1e-3
    )


def test_the_edges_of_a_window_cost_the_margin():
    def loss(stage=STAGE, apparatus=WARM):
        return 1 - sim.simulate(apparatus, [stage], "ideal").ground

    windows = sim.tolerance_window(WARM, [STAGE], margin=0.5, model="ideal")
    power, detuning = windows["power_854"], windows["detuning_729"]
    assert power.low < 0 < power.high
    for edge in (power.low, power.high):
        stage = replace(STAGE, rabi_854=STAGE.rabi_854 * math.sqrt(1 + edge))
        assert loss(stage) == pytest.approx(1.5 * loss(), rel=0.01)
    assert detuning.low == pytest.approx(-detuning.high, rel=0.01)
    assert loss(replace(STAGE, detuning_729=detuning.high)) == pytest.approx(1.5 * loss(), rel=0.01)
    assert windows["initial_nbar"].low == -math.inf


def test_pulses_do_not_depend_on_the_854():
    stages = [sim.Pulsed(1, 10, 30e-6)]
    assert sim.tolerance_window(WARM, stages)["power_854"] == sim.Window(-math.inf, math.inf)
    error = sim.sensitivity(WARM, stages, sim.Uncertainty())["detuning_854"]
    assert error.low.ground == error.high.ground == sim.simulate(WARM, stages).ground


def test_sensitivity_leaves_the_729_where_it_was():
    found = sim.sensitivity(WARM, [STAGE], sim.Uncertainty(0.1, 2e3, 0.25, 0.21, 5e6))
    start = sim.thermal(4, 100)
    settings = {"rabi": 50e3, "detuning": -415e3, "rabi_854": 0.75e6, "detuning_854": 0}
    changes = {
        "rabi_729": {"rabi": 55e3},
        "detuning_729": {"detuning": -413e3},
        "power_854": {"rabi_854": 0.825e6},
        "detuning_854": {"detuning_854": 5e6},
    }
    for name, change in changes.items():
        expected = sim.light.drive(WARM, start, time=6e-4, **settings | change)[0]
        assert found[name].high.ground == pytest.approx(expected, abs=1e-5)
    colder = sim.simulate(replace(WARM, initial_nbar=3), [STAGE])
    assert found["initial_nbar"].low.ground == pytest.approx(colder.ground)


def test_scenarios_have_the_moments_of_independent_errors():
    sigmas = (0.1, 2.0, 0.3, 0.4, 5.0)
    errors = np.array([astuple(e) for e in scenarios(sim.Uncertainty(*sigmas))])
    assert errors.mean(axis=0) == pytest.approx(0)
    assert errors.T @ errors / len(errors) == pytest.approx(np.diag(np.square(sigmas)))
