"""From a `Shot` to the machine words that the kernels play. Every limit is checked on the way."""

from collections.abc import Iterator
from itertools import groupby, pairwise

from numpy import int32

import sim
from sbc_lab.errors import InputError
from sbc_lab.hardware import preparation as step
from sbc_lab.hardware import shot as word
from sbc_lab.hardware.rig import Rig
from sbc_lab.hardware.shot import Shot
from sbc_lab.hardware.ttl import to_mu
from sbc_lab.lab.lab import DDS_WRITE
from sbc_lab.units import show

LONGEST = 1.0  # Seconds in one 32-bit word, with room for clocks faster than 1 GHz.
_MOST_QUENCH_STRETCH = 100
_EDGES = 0.1e-6  # More than the RTIO cycles that the edges round one pulse take.


def encode(rig: Rig, shot: Shot) -> list[int32]:
    """The header of `shot`, then its cooling steps."""
    lab = rig.lab
    detunings = [_detuning_854(shot, stage) for stage in shot.schedule] or [
        shot.detuning_854 or 0.0
    ]
    # Off resonance a quench is slower.
    rabi = lab.rabi_854(lab.config.laser_854.quench_power)
    stretch = sim.quench_rate(rabi, 0.0) / sim.quench_rate(rabi, max(map(abs, detunings)))
    quench_time = lab.config.laser_854.quench_time * min(float(stretch), _MOST_QUENCH_STRETCH)

    words = [0] * word.HEADER
    words[word.EOM] = int(rig.pdh.set_point(detunings[0]))
    words[word.QUENCH_TIME] = _mu(rig, quench_time)
    words[word.PUMP], words[word.DARK] = shot.pump, shot.dark
    words[word.WAIT] = _mu(rig, shot.wait)
    if shot.probe:
        rabi, shift, time = shot.probe.settings(lab.apparatus)
        words[word.PROBE_FTW] = int(rig.laser_729.ftw(shot.probe.line, shot.probe.order, shift))
        words[word.PROBE_ASF], words[word.PROBE_TIME] = int(rig.laser_729.asf(rabi)), _mu(rig, time)
    if shot.quench:
        words[word.TEST_ASF] = int(rig.laser_854.asf(shot.quench[0]))
        words[word.TEST_TIME] = _mu(rig, shot.quench[1])
    steps = list(_steps(rig, shot))
    rest = rig.amplifier.rest_time(_on_time(rig, words, steps))
    words[word.REST] = _mu(rig, max(rest - lab.config.doppler.time, 0.0))
    return [int32(value) for row in (words, *steps) for value in row]


def _mu(rig: Rig, seconds: float) -> int:
    if not 0 <= seconds <= LONGEST:
        raise InputError(
            f"A time of {show(seconds, 's')} within a shot is outside 0 to {LONGEST:g} s. If it is "
            "the amplifier's rest, shorten the shot or raise amplifier.max_duty in lab.toml."
        )
    return int(to_mu(rig.core, seconds))


def _detuning_854(shot: Shot, stage: sim.Stage) -> float:
    return stage.detuning_854 if isinstance(stage, sim.Continuous) else shot.detuning_854 or 0.0


def _steps(rig: Rig, shot: Shot) -> Iterator[list[int]]:
    """Pump again whenever the 729 time passes a multiple of the interval, and at the end."""
    lab = rig.lab
    interval, played = _mu(rig, lab.config.pumping.interval), 0
    pieces: list[tuple[tuple[int, ...], bool]] = []
    for stage in shot.schedule:
        shift, asf_854 = stage.detuning_729, 0
        if isinstance(stage, sim.Continuous):
            shift += float(sim.light_shift(stage.rabi_854, stage.detuning_854))
            asf_854 = int(rig.laser_854.asf(lab.power_854(stage.rabi_854)))
            end = played + _mu(rig, stage.duration)
            cuts = [played, *range((played // interval + 1) * interval, end, interval), end]
            times = [b - a for a, b in pairwise(cuts)]
        else:
            times = [_mu(rig, time) for time in stage.times]
        settings = (
            int(rig.pdh.set_point(_detuning_854(shot, stage))),
            int(rig.laser_729.ftw("line_cooling", -stage.order, shift)),
            int(rig.laser_729.asf(lab.config.laser_729.rabi)),
            asf_854,
        )
        for time in times:
            pieces.append(((*settings, time), (played + time) // interval > played // interval))
            played += time
    if pieces:
        pieces[-1] = (pieces[-1][0], True)
    for (settings_and_time, repump), run in groupby(pieces):
        count = len(list(run))
        yield from (
            [[*settings_and_time, 1, 1]] * count if repump else [[*settings_and_time, count, 0]]
        )


def _on_time(rig: Rig, words: list[int], steps: list[list[int]]) -> float:
    """An upper bound on how long the shot keeps the amplifier on."""
    config, second = rig.lab.config, rig.core.ref_period
    overhead = words[word.QUENCH_TIME] * second + 2 * config.switching_time_854 + _EDGES
    total = 2 * config.amplifier.lead_time + config.pumping.time + overhead + 3 * DDS_WRITE
    total += config.shutter.close_delay + words[word.PROBE_TIME] * second
    eom = words[word.EOM]
    for row in steps:
        total += rig.pdh.travel_time(eom, row[step.STEP_EOM]) + 3 * DDS_WRITE
        total += row[step.STEP_PULSES] * (row[step.STEP_TIME] * second + overhead)
        total += row[step.STEP_REPUMP] * (config.pumping.repump_time + overhead + DDS_WRITE)
        eom = row[step.STEP_EOM]
    return total
