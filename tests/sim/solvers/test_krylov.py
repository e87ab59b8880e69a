"""The Krylov solver, against SciPy's dense matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

from sim.solvers.krylov import evolve

SIZE = 120


def ladder(rng, turns):
    """Rates of 1 to 1e5 between neighbouring states, and pairs that flop `turns` times."""
    rates = np.diag(10 ** rng.uniform(1, 5, SIZE - 1), 1) + np.diag(rng.uniform(1, 9, SIZE - 1), -1)
    flops = np.diag(2 * np.pi * turns * rng.random(SIZE - 1) * (np.arange(SIZE - 1) % 2), 1)
    return rates - np.diag(rates.sum(axis=0)) + flops - flops.T


def resolvent(matrix):
    return lambda shift: (shift * np.linalg.inv(shift * np.eye(SIZE) - matrix)).dot


@pytest.mark.parametrize("turns", [0, 3, 40])
@pytest.mark.parametrize("seed", range(4))
def test_a_stiff_ladder_and_its_integral_meet_the_tolerance(seed, turns):
    rng = np.random.default_rng(seed)
    matrix, start, time = ladder(rng, turns), rng.dirichlet(np.ones(SIZE)), 10 ** rng.uniform(-2, 0)
    both = expm(time * np.block([[matrix, 0 * matrix], [np.eye(SIZE), 0 * matrix]]))
    end, integral = evolve(resolvent(matrix), start, time, 1e-6)
    assert end == pytest.approx(both[:SIZE, :SIZE] @ start, abs=1e-6)
    assert integral / time == pytest.approx(both[SIZE:, :SIZE] @ start / time, abs=1e-6)


def test_a_step_that_oscillates_too_much_is_cut_up():
    rng = np.random.default_rng(0)
    flops = np.diag(rng.uniform(0, 300, SIZE - 1), 1)
    matrix, start = flops - flops.T - np.eye(SIZE), rng.dirichlet(np.ones(SIZE))
    end, _ = evolve(resolvent(matrix), start, 1.0, 1e-6)
    assert end == pytest.approx(expm(matrix) @ start, abs=1e-6)
