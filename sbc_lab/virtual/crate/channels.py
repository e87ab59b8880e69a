"""When each RTIO channel can take its next event: collisions, and buses that are still busy."""

from collections.abc import Iterable, Mapping

from sbc_lab.virtual.crate.electronics import SPI_DATA, Electronics, transfer_time
from sbc_lab.virtual.crate.events import CYCLE, BusyError, CollisionError, Event, describe

# A channel's last event: a list of the one time from which its times count, when the channel can
# take another, its own time, and the event.
_Last = tuple[list[int], int, int, Event]
_ZERO = [0]


class Use:
    """How a stretch of a DMA trace leaves its channels, whenever it is played."""

    def __init__(self, last: Mapping[int, _Last], start: int) -> None:
        self.start = [start]
        self.last = {
            channel: (self.start, free - start, time - start, event)
            for channel, (_, free, time, event) in last.items()
        }
        self.free = max(free for _, free, _, _ in self.last.values())


class Channels:
    """Is told of every event, in time order."""

    def __init__(self, electronics: Electronics) -> None:
        self._electronics = electronics
        self._buses = {n for n, kind in electronics.kinds.items() if kind == "SPIMaster"}
        self._last: dict[int, _Last] = {}
        self.free = 0  # When all of them can take another event.

    def admit(self, event: Event, time: int) -> int:
        """Refuse an event that its channel cannot take. Returns when it can take the next."""
        channel, busy = event.channel, CYCLE
        if time < self.free and (last := self._last.get(channel)) and time < last[0][0] + last[1]:
            self._clash(event, time, last[3], last[0][0] + last[2])
        if channel in self._buses and event.address == SPI_DATA:
            busy = transfer_time(self._electronics.state.get(f"{channel}.config", 0))
        free = time + busy & -CYCLE
        self._last[channel] = (_ZERO, free, time, event)
        if free > self.free:
            self.free = free
        return free

    def _clash(self, event: Event, time: int, earlier: Event, then: int) -> None:
        """Raise, unless `event` merely replaces the `earlier` one."""
        where = describe(event, time, self._electronics.names)
        if time // CYCLE != then // CYCLE:
            raise BusyError(
                f"RTIO busy error {where}: the bus is still sending what came from "
                f"{earlier.site}. An Urukul takes one write at a time."
            )
        if event.channel in self._buses or (then, earlier.address) != (time, event.address):
            raise CollisionError(
                f"RTIO collision {where}: the channel has another event in that 8 ns cycle, "
                f"from {earlier.site}."
            )

    def are_free(self, times: Mapping[int, int], start: int) -> bool:
        """Whether each channel in `times` can take an event that long after `start`."""
        for channel, time in times.items():
            last = self._last.get(channel)
            if last and start + time < last[0][0] + last[1]:
                return False
        return True

    def use(self, channels: Iterable[int], start: int) -> Use:
        """What the events just admitted on `channels` have done, in a trace begun at `start`."""
        return Use({channel: self._last[channel] for channel in channels}, start)

    def repeat(self, use: Use, start: int) -> None:
        """The same for a trace that begins at `start`, without looking at its events."""
        use.start[0] = start
        self._last.update(use.last)
        if start + use.free > self.free:
            self.free = start + use.free
