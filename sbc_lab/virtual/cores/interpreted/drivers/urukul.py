"""The Urukul: its SPI bus, its CPLD and its AD9910s. They send the words that the real ones do."""

from typing import Any

from artiq.experiment import kernel, portable

from sbc_lab.virtual.cores.interpreted.drivers import Dummy, Unsupported
from sbc_lab.virtual.cores.interpreted.drivers.ttl import Channel
from sbc_lab.virtual.crate import electronics as card
from sbc_lab.virtual.crate.electronics import DEFAULT_PROFILE, FULL_SCALE, SPI_END, SPI_INPUT
from sbc_lab.virtual.crate.events import CYCLE

_CS_ACTIVE_HIGH = 8
_WRITE, _ATT_WRITE, _READ = 2, 6, 16  # SPI clock dividers.


def _int32(value: int) -> int:
    return (value + 2**31) % 2**32 - 2**31


class SPIMaster(Channel):
    _transfer = 0

    @kernel
    def set_config_mu(self, flags: int, length: int, div: int, cs: int) -> None:
        config = flags | length - 1 << 8 | div - 2 << 16 | cs << 24
        self._crate.output(self.channel, card.SPI_CONFIG, config)
        self._transfer = card.transfer_time(config)
        self._crate.cursor.now += CYCLE

    @kernel
    def write(self, data: int) -> None:
        self._crate.output(self.channel, card.SPI_DATA, _int32(int(data)))
        self._crate.cursor.now += self._transfer

    @kernel
    def read(self) -> int:
        return _int32(self._crate.read(self.channel)[1])

    def send(self, flags: int, length: int, div: int, cs: int, data: int) -> None:
        """One word to an Urukul, with its configuration."""
        self.set_config_mu(_CS_ACTIVE_HIGH | flags, length, div, cs)
        self.write(int(data) << 32 - length)


class CPLD(Dummy):
    """Without ``proto_rev=9`` in its entry, the four channels share their profile pins."""

    def __init__(
        self,
        dmgr: Any,
        spi_device: str,
        io_update_device: str | None = None,
        core_device: str = "core",
        **arguments: Any,
    ) -> None:
        self.core = dmgr.get(core_device)
        self.bus = dmgr.get(spi_device)
        if io_update_device:
            self.io_update = dmgr.get(io_update_device)
        self.arguments = arguments
        self._bits = 52 if arguments.get("proto_rev") == 9 else 24
        every_profile = 0o7777 if self._bits == 52 else DEFAULT_PROFILE
        self.cfg_reg = arguments.get("rf_sw", 0) | every_profile << card.CFG_PROFILE
        self.att_reg = _int32(arguments.get("att", 0))

    @kernel
    def cfg_write(self, cfg: int) -> None:
        if self._bits == 52:
            self.bus.send(0, 24, _WRITE, card.CS_CFG, cfg >> 28)
        self.bus.send(SPI_END, 28 if self._bits == 52 else 24, _WRITE, card.CS_CFG, cfg)
        self.cfg_reg = cfg

    @kernel
    def init(self, blind: bool = False) -> None:
        cfg, crate = self.cfg_reg, self.core.crate
        self.cfg_write(cfg | 1 << card.CFG_IO_RST[self._bits])
        if not blind:
            crate.wait_until(crate.cursor.now)  # It reads the card's revision back.
        crate.cursor.take_time(100e-6)
        self.cfg_write(cfg)
        crate.cursor.take_time(1e-3)

    @kernel
    def cfg_sw(self, channel: int, on: bool) -> None:
        self.cfg_write(self.cfg_reg & ~(1 << channel) | int(on) << channel)

    @kernel
    def cfg_switches(self, state: int) -> None:
        self.cfg_write(self.cfg_reg & ~15 | state)

    @kernel
    def set_profile(self, *channel_and_profile: int) -> None:
        """ARTIQ 8 takes a profile; ARTIQ 9 a channel and a profile."""
        shift = card.CFG_PROFILE + (3 * channel_and_profile[0] if self._bits == 52 else 0)
        self.cfg_write(self.cfg_reg & ~(7 << shift) | (channel_and_profile[-1] & 7) << shift)

    @portable
    def att_to_mu(self, att: float) -> int:
        code = 255 - round(att * 8)
        if not 0 <= code <= 255:
            raise ValueError(f"An Urukul cannot attenuate by {att} dB")
        return code

    @portable
    def mu_to_att(self, att_mu: int) -> float:
        return (255 - (att_mu & 255)) / 8

    @kernel
    def set_all_att_mu(self, att_reg: int) -> None:
        self.bus.send(SPI_END, 32, _ATT_WRITE, card.CS_ATT, att_reg)
        self.att_reg = _int32(int(att_reg))

    @kernel
    def set_att_mu(self, channel: int, att: int) -> None:
        self.set_all_att_mu(self.att_reg & ~(255 << 8 * channel) | int(att) << 8 * channel)

    @kernel
    def set_att(self, channel: int, att: float) -> None:
        self.set_att_mu(channel, self.att_to_mu(att))

    @kernel
    def get_att_mu(self) -> int:
        self.bus.send(SPI_INPUT, 32, _READ, card.CS_ATT, 0)
        self.bus.set_config_mu(_CS_ACTIVE_HIGH | SPI_END, 32, _ATT_WRITE, card.CS_ATT)
        self.core.crate.cursor.take_time(10e-6)
        self.att_reg = self.bus.read()
        self.bus.write(self.att_reg)
        return self.att_reg


class AD9910(Dummy):
    """Single tones with continuous phase."""

    def __init__(
        self,
        dmgr: Any,
        chip_select: int,
        cpld_device: str,
        sw_device: str | None = None,
        **arguments: Any,
    ) -> None:
        self.cpld = dmgr.get(cpld_device)
        self.core, self.bus, self.chip_select = self.cpld.core, self.cpld.bus, chip_select
        if sw_device:
            self.sw = dmgr.get(sw_device)
        self.sysclk = card.system_clock(self.cpld.arguments, arguments)
        self.ftw_per_hz = 2**32 / self.sysclk
        delay = arguments.get("io_update_delay", 0)
        self._io_update_delay = delay if isinstance(delay, int) else 0  # Else it is in an EEPROM.

    def _write(self, register: int, *words: int) -> None:
        self.bus.send(0, 8, _WRITE, self.chip_select, register)
        for i, word in enumerate(words, 1):
            self.bus.send(SPI_END if i == len(words) else 0, 32, _WRITE, self.chip_select, word)

    @kernel
    def init(self, blind: bool = False) -> None:
        """Relocks the PLL, which stops the output. Takes about as long as the real one."""
        crate = self.core.crate
        crate.cursor.take_time(50e-3)
        self._write(card.REG_CFR3, 0)
        self.cpld.io_update.pulse(1e-6)
        crate.cursor.take_time(100e-3 if blind else 2e-3)
        if not blind:
            crate.wait_until(crate.cursor.now)  # It reads the lock status back.
        crate.cursor.take_time(2e-3)

    @kernel
    def set_mu(
        self,
        ftw: int = 0,
        pow_: int = 0,
        asf: int = FULL_SCALE,
        phase_mode: int = -1,
        ref_time_mu: int = -1,
        profile: int = DEFAULT_PROFILE,
    ) -> int:
        if phase_mode > 0:
            raise Unsupported("The virtual AD9910 has only the continuous phase mode.")
        crate = self.core.crate
        crate.spend(crate.costs.dds_set_mu)
        crate.cursor.now &= -CYCLE
        self._write(card.REG_PROFILE + profile, int(asf) << 16 | int(pow_) & 0xFFFF, ftw)
        crate.cursor.now += self._io_update_delay
        self.cpld.io_update.pulse_mu(CYCLE)
        crate.cursor.now &= -CYCLE
        return pow_

    @kernel
    def set(
        self,
        frequency: float = 0.0,
        phase: float = 0.0,
        amplitude: float = 1.0,
        phase_mode: int = -1,
        ref_time_mu: int = -1,
        profile: int = DEFAULT_PROFILE,
    ) -> float:
        self.core.crate.spend(self.core.crate.costs.dds_floats)
        ftw, asf = self.frequency_to_ftw(frequency), self.amplitude_to_asf(amplitude)
        pow_ = self.set_mu(ftw, self.turns_to_pow(phase), asf, phase_mode, ref_time_mu, profile)
        return pow_ / 2**16

    @kernel
    def get_mu(self, profile: int = DEFAULT_PROFILE) -> tuple[int, int, int]:
        self.bus.send(0, 8, _WRITE, self.chip_select, card.REG_PROFILE + profile | card.READ)
        self.bus.send(SPI_INPUT, 32, _READ, self.chip_select, 0)
        self.bus.send(SPI_INPUT | SPI_END, 32, _READ, self.chip_select, 0)
        high, low = self.bus.read(), self.bus.read()
        return low, high & 0xFFFF, high >> 16 & FULL_SCALE

    @portable
    def frequency_to_ftw(self, frequency: float) -> int:
        return _int32(round(self.ftw_per_hz * frequency))

    @portable
    def ftw_to_frequency(self, ftw: int) -> float:
        return ftw / self.ftw_per_hz

    @portable
    def turns_to_pow(self, turns: float) -> int:
        return round(turns * 2**16) & 0xFFFF

    @portable
    def amplitude_to_asf(self, amplitude: float) -> int:
        code = round(amplitude * FULL_SCALE)
        if not 0 <= code <= FULL_SCALE:
            raise ValueError(f"An AD9910 has no amplitude {amplitude}")
        return code

    @portable
    def asf_to_amplitude(self, asf: int) -> float:
        return asf / FULL_SCALE

    @kernel
    def set_att_mu(self, att: int) -> None:
        self.cpld.set_att_mu(self.chip_select - card.CS_DDS, att)

    @kernel
    def set_att(self, att: float) -> None:
        self.cpld.set_att(self.chip_select - card.CS_DDS, att)

    @kernel
    def get_att_mu(self) -> int:
        return self.cpld.get_att_mu() >> 8 * (self.chip_select - card.CS_DDS) & 255

    @kernel
    def cfg_sw(self, state: bool) -> None:
        self.cpld.cfg_sw(self.chip_select - card.CS_DDS, state)
