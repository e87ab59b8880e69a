"""Sideband cooling for an experiment of your own."""

from functools import cached_property

from artiq.experiment import HasEnvironment, kernel
from numpy import int32

from sbc_lab.hardware.encoding import encode
from sbc_lab.hardware.rig import Rig
from sbc_lab.hardware.schedule import Recipe
from sbc_lab.hardware.shot import Shot
from sbc_lab.hardware.wiring import find_lab
from sbc_lab.lab.graph import warn_if_uncalibrated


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
    def words(self) -> list[int32]:
        return encode(self.rig, Shot(self.recipe.schedule(self.rig.lab)))

    def reload(self) -> None:
        """Call this after ``scheduler.pause()``: calibrations and hardware may have changed."""
        self.__dict__.pop("rig", None)
        self.__dict__.pop("words", None)
        self.started = False

    @kernel
    def cool(self) -> None:
        """Doppler cool, pump, and sideband cool; the cursor ends when the ion is ready.

        The ion is then in S1/2(−1/2). The 866 is on; the 397, 729, 854 and the amplifier are off,
        and the shutter is shut. This reads inputs first, so it cannot be recorded to DMA.
        """
        words = self.words
        if not self.started:
            self.rig.start()
            self.started = True
        self.rig.await_shot()
        self.rig.prepare(words)
        self.rig.amplifier.off()
        self.rig.laser_854.disarm()

    @kernel
    def safe(self) -> None:
        """Go to the safe state. Call it in a ``finally``."""
        self.rig.safe()
