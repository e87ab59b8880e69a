"""Calibrate many virtual labs from a cold start, and compare with their true values.

python -m benchmarks.calibration [SEEDS]
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sbc_lab import offline
from sbc_lab.lab import Lab, folder

# The true value behind each calibrated one, and how close it has to be.
GOALS = {
    "resonance_854": ("resonance_854", 1e6),
    "alpha_854": ("alpha_854", 0.05),
    "mode_frequency": ("mode_frequency", 1e3),
    "line_cooling": ("line_cooling", 1e3),
    "resonance_854_light_shift": ("resonance_854", 1e6),
    "alpha_854_light_shift": ("alpha_854", 0.05),
    "resonance_854_cooling": ("resonance_854", np.inf),
    "alpha_854_cooling": ("alpha_854", np.inf),
}


def hidden_values(seed: int) -> dict[str, float]:
    """True values drawn from the whole range that a cold start has to cope with."""
    guess, rng = Lab(None, folder.EXAMPLE / "calibrations").guesses, np.random.default_rng(seed)
    return {
        "resonance_854": guess["resonance_854"] + rng.uniform(-25e6, 25e6),
        "alpha_854": guess["alpha_854"] * rng.uniform(0.6, 1.6),
        "mode_frequency": guess["mode_frequency"] + rng.uniform(-15e3, 15e3),
        "line_cooling": guess["line_cooling"] + rng.uniform(-50e3, 50e3),
        "line_pumping": guess["line_pumping"] + rng.uniform(-50e3, 50e3),
    }


def cold_start(seed: int) -> tuple[dict[str, tuple[float, float]], float]:
    """Each goal's miss and error (relative for α), and the lab time taken."""
    offline.install()
    from sbc_lab.virtual.session import Session

    truth = hidden_values(seed)
    with tempfile.TemporaryDirectory() as scratch:
        folder.create(Path(scratch))
        session = Session(Path(scratch), {f"virtual.{k}": v for k, v in truth.items()}, seed)
        outcome = session.run("Recalibrate", {"force": True, "repeat": False})
    misses = {}
    for name, (true_name, _) in GOALS.items():
        record, true = outcome.experiment.lab.records[name], truth[true_name]
        scale = true if "alpha" in name else 1.0
        misses[name] = ((record.value - true) / scale, record.error / scale)
    return misses, outcome.lab_seconds


def main(seeds: int) -> None:
    logging.disable(logging.WARNING)
    runs = []
    for seed in range(seeds):
        start = time.process_time()
        misses, lab_seconds = cold_start(seed)
        runs.append(misses)
        print(
            f"seed {seed}: {lab_seconds:.0f} s in the lab, {time.process_time() - start:.0f} s here"
        )
    print("| value | goal met | worst miss | mean error | rms of miss / error | within 1 σ |")
    for name, (_, goal) in GOALS.items():
        miss, error = np.abs([run[name] for run in runs]).T
        met = f"{np.sum(miss < goal)} of {seeds}" if np.isfinite(goal) else "no goal"
        pull = np.sqrt(np.mean((miss / error) ** 2))
        print(
            f"| {name} | {met} | {miss.max():.2g} | {error.mean():.2g} | {pull:.2f} "
            f"| {np.sum(miss < error)} of {seeds} |"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
