"""An Urukul behind its SPI bus: the CPLD's configuration and status, attenuators and AD9910s.

The registers live in the crate's one dictionary of integers. A register that was never written
has the value that ``init()`` leaves in it, or its power-on value if the chip is marked as cold.
"""

import logging
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

from artiq.coredevice import urukul as installed

from sbc_lab.virtual.ion.optics import Tone

logger = logging.getLogger(__name__)

# ARTIQ 9's driver knows two revisions of the CPLD, and assumes the later one.
ARTIQ_9 = hasattr(installed, "ProtoRev9")

CS_CFG, CS_ATT, CS_MASKED, CS_DDS = 1, 2, 3, 4
CFG_PROFILE, STA_PLL_LOCK, STA_IFC_MODE, STA_PROTO_REV = 8, 8, 12, 16
CFR1, CFR2, CFR3, AUX_DAC = range(4)
FTW, POW, ASF, SYNC = range(7, 11)
PROFILE, RAM, READ = 0x0E, 0x16, 0x80
DEFAULT_PROFILE = 7
FULL_SCALE = 0x3FFF

FOUR_WIRES = 1 << 1  # In CFR1. Without it the chip does not drive the line that the Urukul reads.
PROFILE_AMPLITUDE, EFFECTIVE_FTW, NO_SYNC_CHECK = 1 << 24, 1 << 16, 1 << 5  # In CFR2.
PFD_RESET = 1 << 10  # In CFR3.
_POWER_DOWN = 0xF << 4  # In CFR1.
_PLL_BITS = 0x5FE  # In CFR3: the multiplier, the enable bit and PFD_RESET.
_POWER_ON = {CFR2: 0x00400820, CFR3: 0x1F3F4000, AUX_DAC: 0x7F}
_WIDTHS = {POW: 16, 0x0B: 64, 0x0C: 64} | dict.fromkeys(range(PROFILE, RAM), 64)
# Bits that make the output something other than a steady tone of continuous phase.
_MODES = (
    (CFR1, 1 << 31, "RAM playback"),
    (CFR2, 1 << 19, "the ramp generator"),
    (CFR1, 1 << 9, "output shift keying (OSK)"),
    (CFR2, 1 << 4, "the parallel data port"),
    (CFR1, 1 << 11, "a phase accumulator that is held clear"),
    (CFR1, 1 << 13, "phase autoclear"),
)


class Layout(NamedTuple):
    """Where one revision's configuration word has its bits. `own` is 1 for a bit per channel."""

    bits: int
    own: int
    io_update: int
    mask_nu: int
    clk_sel0: int
    sync_sel: int
    rst: int
    io_rst: int
    clk_sel1: int
    clk_div: int


LAYOUTS = {
    8: Layout(24, 0, 12, 13, 17, 18, 19, 20, 21, 22),
    9: Layout(52, 1, 32, 36, 40, 41, 42, 43, 44, 45),
}
CFG_OSK, CFG_DRCTL, CFG_DRHOLD, CFG_ATT_EN = 20, 24, 28, 47  # Revision 9 only.


def revision(cpld: Mapping[str, Any]) -> int:
    """The protocol revision that the installed driver takes a CPLD with these arguments to have."""
    return int(cpld.get("proto_rev", 9 if ARTIQ_9 else 8))


def system_clock(cpld: Mapping[str, Any], dds: Mapping[str, Any]) -> float:
    """An AD9910's clock, from its own arguments and its CPLD's."""
    divided = cpld.get("refclk", 125e6) / (4, 1, 2, 4)[cpld.get("clk_div", 0)]
    return float(divided * (dds.get("pll_n", 40) if dds.get("pll_en", 1) else 1))


def pll_setting(dds: Mapping[str, Any]) -> int:
    """What ``init()`` leaves in CFR3."""
    fields = dds.get("pll_vco", 5) << 24 | dds.get("pll_cp", 7) << 19 | dds.get("pll_n", 40) << 1
    return int(0x0807C000 | fields | dds.get("pll_en", 1) << 8)


class Dds:
    """One AD9910. A write goes to a buffer, and IO_UPDATE makes the buffers active."""

    def __init__(
        self, card: "Card", name: str, switch: int | None, arguments: Mapping[str, Any]
    ) -> None:
        self.card, self.name, self.switch, self.state = card, name, switch, card.state
        self.bus, self.index = card.bus, arguments["chip_select"] - CS_DDS
        self.clock = system_clock(card.arguments, arguments)
        self._initialised = {
            CFR1: FOUR_WIRES,
            CFR2: PROFILE_AMPLITUDE | EFFECTIVE_FTW | NO_SYNC_CHECK,
            CFR3: pll_setting(arguments),
            AUX_DAC: 0x7F,
        }
        parts = [str(n - PROFILE) if n >= PROFILE else f"_{n}" for n in range(RAM)]
        self._active = [self.key(f"active{part}") for part in parts]
        self._buffer = [self.key(f"buffer{part}") for part in parts]
        self._cold, self._pins = self.key("cold"), self.key("profile")
        self._written, self._direct = self.key("written"), self.key("direct")
        # All that the tone depends on, besides its profile's word.
        shared = (f"{card.bus}.{part}" for part in ("switches", "clock", "att"))
        self._tone_keys = (self._cold, *self._active[: CFR3 + 1], *shared)
        self._tones = lru_cache(maxsize=256)(self._tone)

    def key(self, part: str) -> str:
        """The name under which the crate's state keeps `part` of this chip."""
        return f"{self.bus}.{self.index}.{part}"

    @property
    def profile(self) -> int:
        """The profile that the pins select."""
        return self.state.get(self._pins, DEFAULT_PROFILE)

    def register(self, address: int) -> int:
        """An active register."""
        value = self.state.get(self._active[address])
        if value is None:
            return (_POWER_ON if self.state.get(self._cold) else self._initialised).get(address, 0)
        return value

    def write(self, address: int, value: int) -> None:
        """Put a value in a buffer. What is written to the RAM is not kept."""
        if address < RAM:
            self.state[self._buffer[address]] = value
            self.state[self._written] = self.state.get(self._written, 0) | 1 << address

    def read(self, address: int) -> int:
        """What the chip answers. Of the profiles, only the one that the pins select can be read."""
        if not self.register(CFR1) & FOUR_WIRES:
            return 0
        if address >= RAM:
            _warn_of_ram(self.name)
            return 0
        if address == FTW and self.register(CFR2) & EFFECTIVE_FTW:
            # In ARTIQ's hardware tests, a word just loaded into this register is read back.
            if not (self.register(CFR1) >> 31 or self.state.get(self._direct)):
                return self.register(PROFILE + self.profile) & 0xFFFFFFFF
        elif address >= PROFILE:
            address = PROFILE + self.profile
        return self.register(address)

    def update(self) -> bool:
        """A rising edge on IO_UPDATE. Returns whether any buffer was waiting for it."""
        state = self.state
        waiting = written = state.get(self._written, 0)
        if not written:
            return False
        state[self._written], state[self._direct] = 0, written >> FTW & 1
        if written >> CFR3 & 1 and state[self._buffer[CFR3]] & PFD_RESET:
            self.silence()
        while waiting:
            address = waiting.bit_length() - 1
            state[self._active[address]] = state[self._buffer[address]]
            waiting ^= 1 << address
        return True

    def select(self, profile: int) -> None:
        """Set the profile pins. A change acts as IO_UPDATE does."""
        before, self.state[self._pins] = self.profile, profile
        if profile != before:
            self.state[self._direct] = 0
            self.update()

    def silence(self) -> None:
        """Lose every tone."""
        for key in self._active[PROFILE:] + self._buffer[PROFILE:]:
            if key in self.state:
                self.state[key] = 0

    def reset(self) -> None:
        """Go back to how the chip is at power-on."""
        self.state |= {self._cold: 1, self._written: 0}
        for address, key in enumerate(self._active):
            if key in self.state:
                self.state[key] = _POWER_ON.get(address, 0)

    def clocked(self) -> bool:
        """Whether the card's clock and the PLL are set as the device database says."""
        right = not (self.register(CFR3) ^ self._initialised[CFR3]) & _PLL_BITS
        return right and self.card.clocked()

    def tone(self, switch: bool) -> Tone:
        """What the channel puts out, if `switch` is the level on its RF switch's TTL."""
        get, word = self.state.get, self._active[PROFILE + self.profile]
        return self._tones(switch, get(word), *map(get, self._tone_keys))

    def _tone(self, switch: bool, *cache_key: int | None) -> Tone:
        cfr = (self.register(CFR1), self.register(CFR2))
        word = self.register(PROFILE + self.profile)
        mode = next((name for register, bit, name in _MODES if cfr[register] & bit), "")
        amplitude = (word >> 48 & FULL_SCALE) / FULL_SCALE if cfr[CFR2] & PROFILE_AMPLITUDE else 1.0
        if mode and mode != "phase autoclear":
            amplitude = amplitude or 1.0  # The profile does not tell that such a mode is dark.
        if cfr[CFR1] & _POWER_DOWN or not self.clocked():
            amplitude, mode = 0.0, ""
        return Tone(
            (word & 0xFFFFFFFF) * self.clock / 2**32,
            amplitude * 10 ** (-self.card.attenuation(self.index) / 20),
            switch or bool(self.card.switches >> self.index & 1),
            (word >> 32 & 0xFFFF) / 2**16,
            mode,
        )


@cache
def _warn_of_ram(name: str) -> None:
    logger.warning("%s: the virtual AD9910 does not keep its RAM, which reads as zeros.", name)


class Card:
    """One Urukul: the CPLD, the four attenuators in one shift register, and the DDS chips."""

    def __init__(
        self, state: dict[str, int], bus: int, io_update: int | None, arguments: Mapping[str, Any]
    ) -> None:
        self.state, self.bus, self.io_update, self.arguments = state, bus, io_update, arguments
        self.revision = revision(arguments)
        self.layout = LAYOUTS[self.revision]
        self.channels: dict[int, Dds] = {}
        self._clock_wanted = arguments.get("clk_sel", 0) | (arguments.get("clk_div", 0) or 3) << 2
        parts = ("switches", "clock", "att", "att_shifted", "att_en", "masked", "updating")
        self._keys = {part: f"{bus}.{part}" for part in parts}

    def _get(self, part: str, default: int = 0) -> int:
        return self.state.get(self._keys[part], default)

    @property
    def switches(self) -> int:
        """The configuration's switch bits. Each RF switch is the OR of its bit and its TTL."""
        return self._get("switches", self.arguments.get("rf_sw", 0))

    def clocked(self) -> bool:
        """Whether the clock input and its divider are the ones in the device database."""
        return bool(self._get("clock", self._clock_wanted) == self._clock_wanted)

    def attenuation(self, index: int) -> float:
        """In dB. The attenuator has steps of 0.5 dB and ignores the two lowest bits."""
        return (255 - (self._get("att") >> 8 * index & 255)) // 4 / 2

    def selected(self, select: int) -> list[Dds]:
        """The chips that a chip select addresses."""
        if select == CS_MASKED:
            return [dds for i, dds in self.channels.items() if self._get("masked") >> i & 1]
        return [self.channels[select - CS_DDS]] if select - CS_DDS in self.channels else []

    def update(self) -> list[Dds]:
        """A rising edge on the IO_UPDATE TTL. Returns the chips on which it has had an effect."""
        masked = self._get("masked")
        return [dds for i, dds in self.channels.items() if not masked >> i & 1 and dds.update()]

    def status(self, ttl_switches: int) -> int:
        """The status register."""
        locked = sum(dds.clocked() << i for i, dds in self.channels.items())
        fixed = 1 << STA_IFC_MODE | self.revision << STA_PROTO_REV
        return self.switches | ttl_switches | locked << STA_PLL_LOCK | fixed

    def answer(self, select: int, word: int, bits: int, length: int) -> int:
        """The last `length` of the `bits` that have come back so far, while `word` went out."""
        if select == CS_ATT:
            return self._get("att_shifted", self._get("att"))
        chips = self.selected(select)
        if bits <= 8 or not chips or not word >> bits - 8 & READ:
            return 0
        address = word >> bits - 8 & 0x1F
        unread = max(_WIDTHS.get(address, 32) + 8 - bits, 0)
        return chips[0].read(address) >> unread & (1 << length) - 1

    def receive(self, select: int, word: int, bits: int) -> bool:
        """Act on a whole transfer. Returns whether an output may have changed."""
        if select == CS_CFG:
            self._configure(word)
        elif select == CS_ATT:
            enabled = self._get("att_en", 15) if self.layout.own else 15
            mask = sum(255 << 8 * i for i in range(4) if enabled >> i & 1)
            self.state[self._keys["att_shifted"]] = word & 0xFFFFFFFF
            self.state[self._keys["att"]] = word & mask | self._get("att") & ~mask
        elif bits > 8 and not word >> bits - 8 & READ:
            for dds in self.selected(select):
                dds.write(word >> bits - 8 & 0x1F, word & (1 << bits - 8) - 1)
        return select in (CS_CFG, CS_ATT)

    def _configure(self, word: int) -> None:
        layout = self.layout
        masked = word >> layout.mask_nu & 15
        asked = word >> layout.io_update & 15 if layout.own else 15 * (word >> layout.io_update & 1)
        rising = asked & masked & ~self._get("updating")
        source = word >> layout.clk_sel0 & 1 | (word >> layout.clk_sel1 & 1) << 1
        fields = {
            "switches": word & 15,
            "masked": masked,
            "updating": asked & masked,
            "att_en": word >> CFG_ATT_EN & 15 if layout.own else 15,
            "clock": source | (word >> layout.clk_div & 3 or 3) << 2,
        }
        if word >> layout.rst & 1:
            fields |= {"att": 0, "att_shifted": 0}
        self.state |= {self._keys[part]: value for part, value in fields.items()}
        for i, dds in self.channels.items():
            dds.select(word >> CFG_PROFILE + 3 * i * layout.own & 7)
            if rising >> i & 1:
                dds.update()
            if word >> layout.rst & 1:
                dds.reset()
            if word >> layout.io_rst & 1:
                dds.silence()
