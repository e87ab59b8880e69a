"""Where the models stop describing an ion."""

from collections.abc import Iterator

from sim.ion.apparatus import Apparatus
from sim.ion.atom import LINEWIDTH_854, effective_linewidth, saturation
from sim.schedule import Continuous, Schedule

_UNRESOLVED = 0.5  # a linewidth, as a fraction of the mode frequency
_STRONG_729 = 0.3  # a Rabi frequency, likewise
_SATURATED = 0.05
_LEFT_OUT = 1e-3


def caveats(apparatus: Apparatus, stages: Schedule, model: str, left_out: float) -> Iterator[str]:
    """One sentence for each way in which a result lies outside its model's validity."""
    modes = apparatus.modes
    cooled = [modes[name] for name in dict.fromkeys(stage.mode for stage in stages)]
    mode = min((own.frequency for own in cooled), default=apparatus.mode_frequency)
    trap = _trap(mode)
    if left_out > _LEFT_OUT:
        yield f"The Fock cut-off leaves out {left_out:.2%} of the population; lower the tolerance."
    if apparatus.rabi_729 > _STRONG_729 * mode:
        yield (
            f"The sidebands are unresolved: the 729 Rabi frequency ({_khz(apparatus.rabi_729)}) "
            f"is not small beside {trap}."
        )
    if apparatus.linewidth_729 > _UNRESOLVED * mode:
        yield f"The sidebands are unresolved: the 729 linewidth is not small beside {trap}."
    stiffest = max(own.frequency for own in modes.values())
    if model == "realistic" and stiffest > LINEWIDTH_854 / 4:
        yield (
            f"Recoil is taken as sudden, but {_trap(stiffest)} is not small beside "
            "the P3/2 linewidth."
        )
    for index, stage in enumerate(stages, 1):
        mode = modes[stage.mode].frequency
        if model != "realistic" and abs(stage.detuning_729) > mode / 2:
            yield (
                f"Stage {index}: detuning_729 is nearer to another sideband, "
                f"which the {model} model leaves out."
            )
        if not isinstance(stage, Continuous):
            continue
        width = effective_linewidth(stage.rabi_854, stage.detuning_854)
        if width > _UNRESOLVED * mode:
            yield (
                f"Stage {index}: the sidebands are unresolved. The 854 broadens them to "
                f"{_khz(width)}, which is not small beside {_trap(mode)}; lower rabi_854."
            )
        if (s := saturation(stage.rabi_854, stage.detuning_854)) > _SATURATED:
            yield (
                f"Stage {index}: the 854 is saturated (s = {s:.2g}), so the light shift and the "
                "effective linewidth are only rough; lower rabi_854."
            )


def _trap(frequency: float) -> str:
    return f"the mode frequency ({_khz(frequency)})"


def _khz(frequency: float) -> str:
    return f"{frequency / 1e3:,.0f} kHz"
