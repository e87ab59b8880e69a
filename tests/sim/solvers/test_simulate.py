"""What holds for every result: properties, the cut-off, history and warnings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sim

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
models = st.sampled_from(sim.MODELS)
orders = st.integers(1, 6)
lengths = st.lists(st.floats(1e-6, 1e-4), min_size=2, max_size=5)
apparatuses = st.builds(
    sim.Apparatus,
    mode_frequency=st.floats(0.2e6, 5e6),
    initial_nbar=st.floats(0, 4),
    heating_rate=st.floats(0, 300),
    linewidth_729=st.floats(0, 1e4),
    angle_854=st.floats(0, 180),
)
stages = st.builds(
    sim.Pulsed, orders, pulse_times=lengths, detuning_729=st.floats(-2e4, 2e4)
) | st.builds(
    sim.Continuous,
    orders,
    st.floats(1e-6, 1e-3),
    st.floats(2e5, 2e7),
    st.floats(-8e7, 8e7),
    st.floats(-2e4, 2e4),
)
WARM = sim.Apparatus(initial_nbar=3)


@quick
@given(apparatuses, st.lists(stages, max_size=3), models)
def test_populations_are_a_distribution(apparatus, schedule, model):
    result = sim.simulate(apparatus, schedule, model)
    assert result.populations.min() >= 0
    assert result.populations.sum() == pytest.approx(1, abs=1e-12)
    if model != "realistic":
        assert result.nbar <= apparatus.initial_nbar + 1e-6


@quick
@given(apparatuses, orders, lengths, models)
def test_splitting_a_pulse_train_changes_nothing(apparatus, order, times, model):
    whole = [sim.Pulsed(order, pulse_times=times)]
    split = [sim.Pulsed(order, 1, times[0]), sim.Pulsed(order, pulse_times=times[1:])]
    one, two = (sim.simulate(apparatus, s, model).populations for s in (whole, split))
    assert one == pytest.approx(two, abs=1e-13)


def test_a_pi_pulse_moves_a_fock_state_down():
    apparatus = sim.Apparatus()
    eta = apparatus.eta_729
    pi_time = 0.5 / (apparatus.rabi_729 * np.exp(-(eta**2) / 2) * eta**2 / np.sqrt(2))
    result = sim.simulate(apparatus, [sim.Pulsed(2, 1, pi_time)], "ideal", initial=[0, 0, 1])
    assert result.ground == pytest.approx(1)


@pytest.mark.parametrize("model", sim.MODELS)
def test_left_out_bounds_the_error_of_the_cutoff(model):
    schedule = [sim.Continuous(1, 1e-3, 0.9e6)]
    rough, fine = (sim.simulate(WARM, schedule, model, tolerance=t) for t in (1e-3, 1e-10))
    assert rough.left_out == pytest.approx(0.75 ** len(rough.populations))
    assert abs(rough.ground - fine.ground) <= rough.left_out <= 1e-3


def test_a_heated_ion_gets_more_states():
    # Two mode frequencies up from the first red sideband is the first blue one.
    blue = sim.Continuous(1, 1e-3, 0.9e6, detuning_729=2 * 415e3)
    cold = sim.Apparatus(initial_nbar=0)
    grown, wide = sim.simulate(cold, [blue]), sim.simulate(cold, [blue], size=400)
    assert grown.nbar == pytest.approx(wide.nbar, rel=1e-3)
    assert grown.nbar > 20
    assert "leaves out" in sim.simulate(cold, [blue], size=20).warnings[0]


@pytest.mark.parametrize("model", ["ideal", "realistic"])
def test_a_very_hot_ion(model):
    hot = sim.Apparatus(initial_nbar=300)
    result = sim.simulate(hot, [sim.Continuous(1, 3e-3, 0.9e6)], model, tolerance=1e-4)
    # Nothing from above the sideband's zero at n = 162 arrives, and most from below it does.
    assert 0.7 < result.ground / (1 - (300 / 301) ** 162) < 1


@pytest.mark.parametrize("model", sim.MODELS)
def test_history_is_what_stopping_early_leaves(model):
    first = sim.Pulsed(2, 5, 40e-6)
    schedule = [first, sim.Continuous(1, 2e-4, 0.9e6)]
    result = sim.simulate(WARM, schedule, model, times=[0, 90e-6, 3e-4, 1.0])
    stops = [[], [sim.Pulsed(2, 2, 40e-6)], [first, sim.Continuous(1, 1e-4, 0.9e6)], schedule]
    expected = [sim.simulate(WARM, stop, model).nbar for stop in stops]
    assert [state.nbar for state in result.history] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("apparatus", "stage", "words"),
    [
        (WARM, sim.Continuous(1, 1e-5, 4e6), "unresolved"),
        (sim.Apparatus(5e6, 1), sim.Continuous(1, 1e-5, 7e6), "saturated"),
        (sim.Apparatus(initial_nbar=1, rabi_729=200e3), sim.Pulsed(1, 1, 1e-5), "unresolved"),
        (WARM, sim.Pulsed(1, 1, 1e-5, detuning_729=300e3), "another sideband"),
    ],
)
def test_results_outside_a_model_carry_a_warning(apparatus, stage, words):
    (warning,) = sim.simulate(apparatus, [stage], "ideal").warnings
    assert words in warning


def test_the_published_recipe_carries_none():
    assert sim.simulate(sim.Apparatus(), [sim.Continuous(1, 3e-3, 1.34e6)]).warnings == ()


@pytest.mark.parametrize(
    "keywords",
    [
        {"model": "perfect"},
        {"engine": "slow"},
        {"tolerance": 0},
        {"size": 2},
        {"initial": [0.5, -0.5]},
        {"initial": [0, 0]},
        {"stages": ["pulsed"]},
    ],
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        sim.simulate(WARM, **{"stages": []} | keywords)


def test_more_states_than_memory_holds_are_refused():
    with pytest.raises(ValueError, match="too many"):
        sim.simulate(sim.Apparatus(mode_frequency=20e3, initial_nbar=1000), [])


def test_a_wait_adds_its_quanta_to_every_realistic_result():
    apparatus = sim.Apparatus(initial_nbar=1, heating_rate=200)
    stages = [sim.Pulsed(1, 6, 40e-6)]
    now, later = (sim.simulate(apparatus, stages, times=[1e-4], wait=t) for t in (0, 1e-3))
    assert later.nbar - now.nbar == pytest.approx(0.2, abs=1e-5)
    assert later.history[0].nbar - now.history[0].nbar == pytest.approx(0.2, abs=1e-5)
    ideal = [sim.simulate(apparatus, stages, "ideal", wait=t).nbar for t in (0, 1e-3)]
    assert ideal[0] == ideal[1]


def test_a_target_is_met_after_the_dark_time():
    apparatus, hardware = (
        sim.Apparatus(initial_nbar=1, heating_rate=50),
        sim.Hardware(dark_time=1e-3),
    )
    best = sim.optimize_pulsed(apparatus, target=0.9, hardware=hardware)
    assert best.result.ground == sim.simulate(apparatus, best.stages, wait=1e-3).ground >= 0.9
    errors = sim.sensitivity(apparatus, best.stages, sim.Uncertainty(0, 0, 0, 0, 0), wait=1e-3)
    assert errors["rabi_729"].low.ground == best.result.ground
