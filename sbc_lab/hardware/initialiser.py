"""Bringing the hardware up after a power cut, without disturbing what is running."""

from artiq.experiment import HasEnvironment, delay_mu, kernel

from sbc_lab.hardware.rig import Rig
from sbc_lab.hardware.steps import Switch, Tune
from sbc_lab.hardware.wiring import find_lab


class Initialiser(HasEnvironment):
    """Initialises our DDS channels and their cards.

    A card in wiring.shared_cards is never initialised. A running EOM and its card are left alone,
    unless `restart_eom` is set.
    """

    kernel_invariants = {"core", "rig", "own_card", "eom_card", "is_eom", "eom_words"}

    def build(self, restart_eom: bool) -> None:
        self.setattr_device("core")
        self.restart_eom = restart_eom

    def prepare(self) -> None:
        lab = find_lab(self)
        self.rig = rig = Rig(self, lab)
        tone = Tune("dds_eom", lab.values["resonance_854"], lab.config.pdh.amplitude)
        self.eom_words = rig.encode(iter((tone, Switch("dds_eom", True))))
        cards = [channel.dds.cpld for channel in rig.channels]
        shared = [self.get_device(name) for name in lab.config.wiring.shared_cards]
        self.own_card = [card not in shared + cards[:i] for i, card in enumerate(cards)]
        self.eom_card = [card is rig.eom.dds.cpld for card in cards]
        self.is_eom = [channel.dds is rig.eom.dds for channel in rig.channels]

    @kernel
    def initialise(self) -> bool:
        """Returns whether the EOM was started, after which the 854 has to be locked."""
        rig = self.rig
        self.core.reset()
        rig.rest()
        for pin in rig.in_outs:
            pin.output()
            delay_mu(rig.cycle_mu)
        start_eom = self.restart_eom or rig.eom.frequency() == 0.0
        for i in range(len(rig.channels)):
            if self.own_card[i] and (start_eom or not self.eom_card[i]):
                self.core.break_realtime()
                rig.channels[i].dds.cpld.init()
        for i in range(len(rig.channels)):
            if start_eom or not self.is_eom[i]:
                self.core.break_realtime()
                rig.channels[i].dds.init()
                rig.channels[i].set_attenuation()
        if start_eom:
            rig.play(self.eom_words)
        rig.start()
        rig.safe()
        return start_eom
