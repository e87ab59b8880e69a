"""The value types: what they refuse, and how time is counted."""

import math
import subprocess
import sys
from pathlib import Path

import pytest

import sim

PULSES = sim.Pulsed(2, 10, 20e-6)
FREE = sim.Pulsed(1, pulse_times=(10e-6, 20e-6, 30e-6))
STEADY = sim.Continuous(1, 1e-3, 0.9e6)


@pytest.mark.parametrize(
    ("build", "field"),
    [
        (lambda: sim.Apparatus(mode_frequency=415), "mode_frequency"),
        (lambda: sim.Apparatus(initial_nbar=-1), "initial_nbar"),
        (lambda: sim.Apparatus(rabi_729=math.nan), "rabi_729"),
        (lambda: sim.Apparatus(heating_rate="11"), "heating_rate"),
        (lambda: sim.Apparatus(angle_729=90), "angle_729"),
        (lambda: sim.Pulsed(0, 1, 1e-5), "order"),
        (lambda: sim.Pulsed(7, 1, 1e-5), "order"),
        (lambda: sim.Pulsed(1, 2.5, 1e-5), "pulses"),
        (lambda: sim.Pulsed(1, True, 1e-5), "pulses"),
        (lambda: sim.Pulsed(1, 3, 22.9), "pulse_time"),
        (lambda: sim.Pulsed(1, 3), "pulse_time"),
        (lambda: sim.Pulsed(1, 3, 1e-5, (1e-5,)), "pulse_times"),
        (lambda: sim.Pulsed(1, pulse_times=()), "pulse_times"),
        (lambda: sim.Pulsed(1, pulse_times=1e-5), "pulse_times"),
        (lambda: sim.Pulsed(1, pulse_times=[1e-5, 0]), "pulse_times"),
        (lambda: sim.Continuous(1, 0, 1e6), "duration"),
        (lambda: sim.Continuous(1, 1e-3, -1e6), "rabi_854"),
        (lambda: sim.Continuous(1, 1e-3, 1e6, math.inf), "detuning_854"),
        (lambda: sim.Hardware(rabi_854_range=(2e6, 1e6)), "rabi_854_range"),
        (lambda: sim.Hardware(resolution=0), "resolution"),
        (lambda: sim.Uncertainty(power_854=10), "power_854"),
    ],
)
def test_bad_values_name_their_field(build, field):
    with pytest.raises(ValueError, match=field):
        build()


def test_equal_stages_hash_alike():
    assert len({FREE, sim.Pulsed(1, pulse_times=[10e-6, 20e-6, 30e-6]), PULSES}) == 2


def test_cooling_time():
    assert sim.cooling_time([PULSES, FREE, STEADY]) == pytest.approx(1.26e-3)


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (0, ()),
        (19e-6, ()),
        (60e-6, (sim.Pulsed(2, 3, 20e-6),)),
        (245e-6, (PULSES, sim.Pulsed(1, pulse_times=(10e-6, 20e-6)))),
        (260e-6, (PULSES, FREE)),
        (1.0, (PULSES, FREE, STEADY)),
    ],
)
def test_truncate_keeps_whole_pulses(time, expected):
    assert sim.truncate([PULSES, FREE, STEADY], time) == expected


def test_truncate_cuts_a_continuous_stage():
    assert sim.truncate([PULSES, STEADY], 500e-6)[1].duration == pytest.approx(300e-6)


def test_elapsed_time_counts_every_overhead():
    hardware = sim.Hardware(quench_time=2e-6, write_time=1e-6, repump_time=30e-6, fixed_time=50e-6)
    # Both lasers are set, then the 729 changes order, then the 854 changes power.
    quenches, writes, repumps = 13 * 2, 2 + 1 + 1, 2 * (30 + 4)
    expected = (1260 + quenches + writes + repumps + 50) * 1e-6
    assert sim.elapsed_time([PULSES, FREE, STEADY], hardware) == pytest.approx(expected)
    assert sim.elapsed_time([STEADY], hardware) == pytest.approx((1000 + 2 + 34 + 50) * 1e-6)


def test_importing_sim_loads_neither_scipy_nor_qutip():
    code = "import sys, sim; print({'scipy', 'qutip'} & set(sys.modules))"
    root = Path(sim.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert done.stdout.strip() == "set()", done.stderr


def test_a_change_of_mode_retunes_the_729():
    one, other = sim.Pulsed(1, 2, 1e-5), sim.Pulsed(1, 2, 1e-5, mode="x")
    same, changed = (sim.elapsed_time([one, second], sim.Hardware()) for second in (one, other))
    assert changed - same == pytest.approx(sim.Hardware().write_time)
