"""TTL pins and Urukul cards: from RTIO events to levels and tones.

All that the electronics remember is one flat dictionary of integers, so that it can be compared,
restored and saved as a whole. Of an AD9910 only the eight single-tone profiles are modelled.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from sbc_lab.errors import InputError
from sbc_lab.lab.devices import resolve
from sbc_lab.virtual.crate.events import CYCLE, Event
from sbc_lab.virtual.database import is_virtual
from sbc_lab.virtual.ion.optics import Tone

# Addresses within a channel.
TTL_LEVEL, TTL_DIRECTION, TTL_GATE, TTL_SAMPLE = range(4)
SPI_DATA, SPI_CONFIG = range(2)
SPI_END, SPI_INPUT = 2, 4
# Chip selects and registers of an Urukul.
CS_CFG, CS_ATT, CS_DDS = 1, 2, 4
REG_CFR3, REG_PROFILE, READ = 2, 0x0E, 0x80
DEFAULT_PROFILE = 7
FULL_SCALE = 0x3FFF
# Where a CPLD's configuration word has its profile pins, and its IO_RST for each word length.
CFG_PROFILE = 8
CFG_IO_RST = {24: 20, 52: 43}

Change = tuple[str, float]


@dataclass
class Dds:
    name: str
    bus: int
    index: int
    switch: int | None
    clock: float

    def key(self, part: str) -> str:
        return f"{self.bus}.{self.index}.{part}"


@dataclass
class Card:
    io_update: int | None
    switches: int
    channels: dict[int, Dds] = field(default_factory=dict)


def system_clock(cpld: Mapping[str, Any], dds: Mapping[str, Any]) -> float:
    """An AD9910's clock, from its own arguments and its CPLD's."""
    divided = cpld.get("refclk", 125e6) / (4, 1, 2, 4)[cpld.get("clk_div", 0)]
    return float(divided * (dds.get("pll_n", 40) if dds.get("pll_en", 1) else 1))


def transfer_time(config: int) -> int:
    """How long an SPI bus is busy with one word."""
    length, divider = (config >> 8 & 31) + 1, (config >> 16 & 255) + 2
    return ((length + 1) * divider + 1) * CYCLE


class Electronics:
    """Every TTL and Urukul of a virtual device database."""

    def __init__(self, device_db: Mapping[str, Any]) -> None:
        self.device_db = device_db
        self.state: dict[str, int] = {}
        self.names: dict[int, str] = {}
        self.kinds: dict[int, str] = {}
        self.cards: dict[int, Card] = {}
        self.dds: dict[str, Dds] = {}
        aliases = {target: alias for alias, target in device_db.items() if isinstance(target, str)}
        for name, entry in device_db.items():
            # An entry that is broken fails when it is used.
            with suppress(InputError, KeyError, TypeError):
                if is_virtual(entry) and "channel" in entry["arguments"]:
                    self.names[entry["arguments"]["channel"]] = aliases.get(name, name)
                    self.kinds[entry["arguments"]["channel"]] = entry["class"]
        for name, entry in device_db.items():
            with suppress(InputError, KeyError, TypeError):
                if is_virtual(entry) and entry["class"] == "AD9910":
                    self.dds[name] = self._add_dds(aliases.get(name, name), entry["arguments"])
        self._updates = {card.io_update: card for card in self.cards.values()}

    def channel(self, name: str | None) -> int | None:
        """The RTIO channel of a device or alias."""
        return int(resolve(self.device_db, name)[1]["arguments"]["channel"]) if name else None

    def _add_dds(self, name: str, arguments: Mapping[str, Any]) -> Dds:
        cpld = resolve(self.device_db, arguments["cpld_device"])[1]["arguments"]
        bus, switch = self.channel(cpld["spi_device"]), self.channel(arguments.get("sw_device"))
        if bus is None:
            raise KeyError("spi_device")
        card = Card(self.channel(cpld.get("io_update_device")), cpld.get("rf_sw", 0))
        dds = Dds(
            name, bus, arguments["chip_select"] - CS_DDS, switch, system_clock(cpld, arguments)
        )
        self.cards.setdefault(bus, card).channels[dds.index] = dds
        if switch is not None:
            self.names[switch] = f"{name}.sw"
        return dds

    def snapshot(self) -> tuple[int, ...]:
        """Equal only for equal states, because keys are added in order and never removed."""
        return tuple(self.state.values())

    def level(self, channel: int) -> bool:
        """Whether a TTL pin is driven high."""
        driven = self.kinds[channel] == "TTLOut" or self.state.get(f"{channel}.out", 0)
        return bool(driven and self.state.get(f"{channel}.level", 0))

    def tone(self, dds: Dds) -> Tone:
        """What a DDS channel puts out."""
        get = self.state.get
        word = get(dds.key(f"active{get(dds.key('profile'), DEFAULT_PROFILE)}"), 0)
        attenuation = (255 - (get(f"{dds.bus}.att", 0) >> 8 * dds.index & 255)) // 4 / 2
        level = (word >> 48 & FULL_SCALE) / FULL_SCALE * 10 ** (-attenuation / 20)
        switch = get(f"{dds.bus}.switches", self.cards[dds.bus].switches) >> dds.index & 1
        switch = switch or (dds.switch is not None and self.level(dds.switch))
        return Tone((word & 0xFFFFFFFF) * dds.clock / 2**32, level, bool(switch))

    def drive_pin(self, channel: int, level: bool) -> None:
        """Set a pin as someone did before the first experiment."""
        self.state |= {f"{channel}.out": 1, f"{channel}.level": int(level)}

    def start_tone(self, dds: Dds, frequency: float) -> None:
        """Start a tone of half amplitude at 6 dB, as someone did before the first experiment."""
        word = FULL_SCALE // 2 << 48 | round(frequency / dds.clock * 2**32)
        self.state |= {dds.key(f"{part}{DEFAULT_PROFILE}"): word for part in ("active", "buffer")}
        self.state[f"{dds.bus}.att"] = 255 - 6 * 8 << 8 * dds.index
        if dds.switch is not None:
            self.drive_pin(dds.switch, True)

    def apply(self, event: Event) -> tuple[list[Change], int | None]:
        """Act on an output event. Returns the signals that it sets, and an SPI read's answer."""
        _, channel, address, data, _ = event
        if self.kinds[channel] == "SPIMaster":
            if address == SPI_CONFIG:
                self.state[f"{channel}.config"] = data
                return [], None
            return self._shift(channel, data)
        self.state[f"{channel}.{'out' if address == TTL_DIRECTION else 'level'}"] = data
        if data and channel in self._updates:
            return self._latch(self._updates[channel]), None
        return [(self.names[channel], self.level(channel))], None

    def _shift(self, bus: int, data: int) -> tuple[list[Change], int | None]:
        state = self.state
        config = state.get(f"{bus}.config", 0)
        length, select = (config >> 8 & 31) + 1, config >> 24
        bits = state.get(f"{bus}.bits", 0) + length
        word = state.get(f"{bus}.word", 0) << length | (data & 0xFFFFFFFF) >> 32 - length
        answer = self._answer(bus, select, word, bits) if config & SPI_INPUT else None
        ended = config & SPI_END
        state[f"{bus}.bits"], state[f"{bus}.word"] = (0, 0) if ended else (bits, word)
        return (self._write(bus, select, word, bits) if ended else []), answer

    def _answer(self, bus: int, select: int, word: int, bits: int) -> int:
        if select == CS_ATT:
            return self.state.get(f"{bus}.att", 0)
        profile = (word >> bits - 8 & ~READ) - REG_PROFILE
        register = self.state.get(f"{bus}.{select - CS_DDS}.active{profile}", 0)
        return register >> 32 if bits == 40 else register & 0xFFFFFFFF

    def _write(self, bus: int, select: int, word: int, bits: int) -> list[Change]:
        state, card = self.state, self.cards.get(bus)
        if select == CS_ATT:
            state[f"{bus}.att"] = word & 0xFFFFFFFF
        if card is None:
            return []
        if select == CS_CFG:
            state[f"{bus}.switches"] = word & 15
            for dds in card.channels.values():
                own_pins = 3 * dds.index if bits > 24 else 0
                state[dds.key("profile")] = word >> CFG_PROFILE + own_pins & 7
                if word >> CFG_IO_RST[bits] & 1:
                    self._silence(dds)
        elif select - CS_DDS in card.channels:
            dds, register = card.channels[select - CS_DDS], word >> bits - 8
            if register == REG_CFR3:
                self._silence(dds)
                state[dds.key("cold")] = 0
            elif 0 <= register - REG_PROFILE < 8 and not state.get(dds.key("cold")):
                state[dds.key(f"buffer{register - REG_PROFILE}")] = word & 2**64 - 1
                return []
        return self._tones(card)

    def _silence(self, dds: Dds) -> None:
        for key in self.state:
            if key.startswith((dds.key("active"), dds.key("buffer"))):
                self.state[key] = 0

    def _latch(self, card: Card) -> list[Change]:
        buffers = tuple(dds.key("buffer") for dds in card.channels.values())
        for key in [key for key in self.state if key.startswith(buffers)]:
            self.state[key.replace("buffer", "active")] = self.state[key]
        return self._tones(card)

    def _tones(self, card: Card) -> list[Change]:
        changes: list[Change] = []
        for dds in card.channels.values():
            tone = self.tone(dds)
            changes += [
                (f"{dds.name}.frequency", tone.frequency),
                (f"{dds.name}.level", tone.level),
            ]
        return changes
