"""Sideband cooling for an experiment of your own."""

from functools import cached_property

from artiq.experiment import HasEnvironment, kernel
from numpy import int64

from sbc_lab.hardware import timing
from sbc_lab.hardware.beams import Beams
from sbc_lab.hardware.parts import Steps
from sbc_lab.hardware.rig import Rig, Words
from sbc_lab.hardware.schedule import Recipe
from sbc_lab.hardware.shot import Shot
from sbc_lab.hardware.wiring import find_lab
from sbc_lab.lab.graph import warn_if_uncalibrated


def _cool(shot: Shot, beams: Beams, rest: float) -> Steps:
    yield from timing.prepare(shot, beams, rest)
    yield from beams.amplifier.shut()
    yield from beams.block_854()


class SidebandCooling(HasEnvironment):
    """Make one in ``build()``, and call `cool` in a kernel.

    The calibrations are read when the first kernel that uses it is compiled, which is in ``run()``.
    """

    kernel_invariants = {"core", "rig", "words"}

    def build(self, recipe: Recipe | None = None) -> None:
        self.setattr_device("core")
        self.recipe = recipe or Recipe()
        self.started = False

    def prepare(self) -> None:
        """Optimise ahead of time; the result is reused unless a calibration changes meanwhile."""
        self.recipe.schedule(find_lab(self))

    @cached_property
    def rig(self) -> Rig:
        lab = find_lab(self)
        lab.reload()
        warn_if_uncalibrated(lab)
        return Rig(self, lab)

    @cached_property
    def _shot(self) -> Shot:
        return Shot(self.recipe.schedule(self.rig.lab))

    @property
    def _home(self) -> float:
        """Where the cooling leaves the EOM, and so where it has to find it."""
        return self.rig.lab.values["resonance_854"] + self._shot.detunings[-1]

    @cached_property
    def words(self) -> Words:
        return self.rig.encode_shot(self._shot, self._home, _cool)

    def way_home(self, eom: float) -> list[int64]:
        return self.rig.encode(self.rig.beams(eom).eom.move(self._home))

    def reload(self) -> None:
        """Call this after ``scheduler.pause()``: calibrations and hardware may have changed."""
        for name in ("rig", "_shot", "words"):
            self.__dict__.pop(name, None)
        self.started = False

    @kernel
    def cool(self) -> None:
        """Doppler cool, pump, and sideband cool; the cursor ends when the ion is ready.

        The ion is then in S1/2(−1/2). The 866 is on; the 397, 729, 854 and the amplifier are off,
        and the shutter is shut. This reads inputs first, so it cannot be recorded to DMA.
        """
        if not self.started:
            way = self.way_home(self.rig.start())
            self.core.break_realtime()
            self.rig.play(way)
            self.started = True
        self.rig.await_shot()
        self.rig.play(self.words)

    @kernel
    def safe(self) -> None:
        """Go to the safe state. Call it in a ``finally``."""
        self.started = False
        self.rig.safe()
