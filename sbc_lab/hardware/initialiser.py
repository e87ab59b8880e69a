"""Bringing the hardware up after a power cut, without disturbing what is running."""

from artiq.experiment import HasEnvironment, delay_mu, kernel
from numpy import int64

from sbc_lab.errors import InputError
from sbc_lab.hardware.rig import Rig
from sbc_lab.hardware.steps import Switch, Tune
from sbc_lab.hardware.wiring import find_lab


class Initialiser(HasEnvironment):
    """Initialises our DDS channels and their cards.

    A card in wiring.shared_cards is never initialised. A running EOM and its card are left alone,
    unless `restart_eom` is set.
    """

    kernel_invariants = {"core", "rig", "restart_eom", "eom_card", "is_eom", "eom_words"}

    def build(self, restart_eom: bool) -> None:
        self.setattr_device("core")
        self.restart_eom = restart_eom

    def prepare(self) -> None:
        lab = find_lab(self)
        self.rig = rig = Rig(self, lab)
        channels, eom = rig.cards.channels, rig.cards.by_wire.get("dds_eom")
        if len({type(getattr(channel.dds.cpld, "sync", None)) for channel in channels}) > 1:
            raise InputError(
                "device_db.py: only some of our Urukul cards have a sync_device, and ARTIQ cannot "
                "compile a kernel that initialises both kinds. Give one to all of them, or to none."
            )
        self.is_eom = [channel is eom for channel in channels]
        self.eom_card = [bool(eom and channel.dds.cpld is eom.dds.cpld) for channel in channels]
        self.restart_eom = bool(eom and self.restart_eom)
        tone = Tune("dds_eom", lab.values["resonance_854"], lab.config.pdh.amplitude)
        self.eom_words: list[int64] = rig.encode([tone, Switch("dds_eom", True)] if eom else [])

    @kernel
    def initialise(self) -> bool:
        """Returns whether the EOM was started, after which the 854 has to be locked."""
        rig, channels = self.rig, self.rig.cards.channels
        self.core.reset()
        try:
            rig.play(rig.dark_words)
            for pin in rig.in_outs:
                pin.output()
                delay_mu(rig.cycle_mu)
            start_eom = rig.cards.configure() == 0.0 or self.restart_eom
            for i in range(len(channels)):
                if channels[i].cfg_mask != 0 and (start_eom or not self.eom_card[i]):
                    self.core.break_realtime()
                    channels[i].dds.cpld.init()
            for i in range(len(channels)):
                if start_eom or not self.is_eom[i]:
                    channels[i].initialise()
            if start_eom:
                self.core.break_realtime()
                rig.play(self.eom_words)
            rig.start()
        finally:
            rig.safe()
        return start_eom
