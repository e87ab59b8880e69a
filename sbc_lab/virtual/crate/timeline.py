"""Events leaving the lanes in time order: collisions, outputs, and the inputs that answer.

Events are carried out only when something depends on them. A `Block` of a DMA trace that meets the
electronics in a state that it has met before is not carried out again: its outcome is reused.
"""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from sbc_lab.virtual.crate.bench import Bench
from sbc_lab.virtual.crate.electronics import (
    SPI_DATA,
    TTL_GATE,
    TTL_SAMPLE,
    Electronics,
    transfer_time,
)
from sbc_lab.virtual.crate.events import CYCLE, BusyError, CollisionError, Event, describe
from sbc_lab.virtual.ion.optics import Drive, Passage, passage

# Bits of an edge counter's configuration.
COUNT_RISING, COUNT_FALLING, COUNT_SEND, COUNT_RESET = 1, 2, 4, 8

Trace = list[tuple[int, str, float]]  # Time, signal and value.
# A channel's last event: a list of the one time from which its times count, its own time, its
# address, until when the channel is busy, and its source line.
_Last = tuple[list[int], int, int, int, object]
_ZERO = [0]
_MOST_WAITS = 256


@dataclass(frozen=True)
class _Outcome:
    state: dict[str, int]  # What has changed.
    token: object  # Stands for the whole state that it leaves.
    start: list[int]  # When it was last played.
    last: dict[int, _Last]
    busy_until: int
    signals: Passage | None
    drive: Drive | None
    changes: Trace


@dataclass(eq=False)
class Block:
    """Output events in time order, counted from the start of their trace."""

    events: list[Event]
    outcomes: dict[tuple[int, object], _Outcome] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.first = {event.channel: event.time for event in reversed(self.events)}


class Timeline:
    """The queue of submitted events, and everything behind it."""

    def __init__(self, electronics: Electronics, bench: Bench | None) -> None:
        self.electronics, self.bench = electronics, bench
        self.time = 0
        self.pending: list[tuple[int, float, Event | Block]] = []
        self.inputs: dict[int, deque[tuple[int, int]]] = defaultdict(deque)  # Time and data.
        self.scope: list[tuple[int, Trace]] | None = None  # A list collects (start, changes).
        self._order = itertools.count()
        self._last: dict[int, _Last] = {}
        self._gates: dict[int, int] = {}  # The edges that each open input counts.
        self._counts: dict[int, int] = defaultdict(int)
        self._drive = bench.drive() if bench else None
        cables = bench.cables if bench else {}
        self._pmt, self._mains = cables.get("pmt", -1), cables.get("line_trigger", -1)
        self._statuses = {cables.get("lock_status"), cables.get("seed_present")} - {self._mains}
        self._busy_until = 0  # On any channel that has outputs.
        self._tokens: dict[tuple[int, ...], object] = defaultdict(object)
        self._token: object = None  # That of the electronics' state, if it is known.
        self._waits: dict[tuple[int, int], tuple[Passage, Drive]] = {}

    def is_input(self, event: Event) -> bool:
        """Whether `event` opens, closes or samples an input."""
        kind = self.electronics.kinds[event.channel]
        return kind == "EdgeCounter" or (kind == "TTLInOut" and event.address >= TTL_GATE)

    def split(self, events: Sequence[Event]) -> list[Event | Block]:
        """A trace as its input events, and the blocks of outputs between them."""
        parts: list[Event | Block] = []
        ordered = sorted(events, key=lambda event: event.time)
        for is_input, run in itertools.groupby(ordered, self.is_input):
            members = list(run)
            parts += members if is_input else [Block(members)]
        return parts

    def queue(self, part: Event | Block, start: int = 0) -> None:
        """Add an event or a block, whose times count from `start`."""
        time = start + (part.events[0].time if isinstance(part, Block) else part.time)
        heapq.heappush(self.pending, (time, next(self._order), part))

    def drop(self) -> None:
        """Forget queued events and unread inputs; outputs stay as they are."""
        self.pending.clear()
        self.inputs.clear()
        self._gates.clear()

    def run_until(self, time: int) -> None:
        """Carry out everything up to `time`."""
        while self.pending and self.pending[0][0] <= time:
            self._next(time)
        self._pass(time)

    def fill_inputs(self, time: int) -> None:
        """Carry out as much as could add to the inputs up to `time`."""
        while self.pending and self.pending[0][0] <= time:
            self._next(time)
        if self._gates:
            self._pass(time)

    def await_input(self, channel: int, deadline: float) -> None:
        """Carry out events until `channel` has something to read, or up to `deadline`."""
        fifo, pending, bench = self.inputs[channel], self.pending, self.bench
        while not fifo:
            limit = deadline
            if channel == self._mains and channel in self._gates and bench:
                limit = min(deadline, bench.next_edge())
            if pending and pending[0][0] <= limit:
                self._next(limit)
                continue
            if limit < math.inf:
                self._pass(int(limit))
            if limit >= deadline:
                return

    def _next(self, limit: float) -> None:
        time, order, part = heapq.heappop(self.pending)
        if isinstance(part, Block):
            self._pass(time)
            self._run_block(part, time - part.events[0].time, order, limit)
        elif self.is_input(part):
            # Reading a level that cannot have changed need not disturb the table.
            reads = part.channel in self._statuses and not (part.data or self._gates)
            if not (reads and self.bench and self.bench.is_calm(time, self._drive)):
                self._pass(time)
            self._admit(part, time)
            self._input(part, time)
        else:
            self._pass(time)
            changes = self._output(part, time)
            if changes and self.bench:
                self._drive = self.bench.drive()
            self._show(time, changes)

    def begin(self) -> None:
        """Start a kernel, and tell the scope of the tones that earlier ones have left playing."""
        self._tokens.clear()
        self._token = None
        if self.scope is not None:
            self._show(self.time, [(0, *change) for change in self.electronics.playing()])

    def _show(self, start: int, changes: Trace) -> None:
        if self.scope is not None:
            self.scope.append((start, changes))

    def _pass(self, time: int) -> None:
        if time > self.time:
            # A drive is slow to hash, so a wait that has been met before is found by its identity.
            duration, drive = time - self.time, self._drive
            found = self._waits.get((duration, id(drive)))
            if found is None and drive:
                if len(self._waits) > _MOST_WAITS:
                    self._waits.clear()
                found = self._waits[duration, id(drive)] = (passage(((duration, drive),)), drive)
            self._expose(found[0] if found else None, duration)

    def _expose(self, signals: Passage | None, duration: int) -> None:
        start, self.time = self.time, self.time + duration
        bench = self.bench
        if bench is None or signals is None:
            return
        if self._mains in self._gates and bench.next_edge() <= self.time:
            self.inputs[self._mains].append((bench.next_edge(), 1))
        pmt = self._pmt
        counts = bench.expose(signals, pmt in self._gates)
        if counts:
            counts *= self._gates[pmt].bit_count()
            if self.electronics.kinds[pmt] == "EdgeCounter":
                self._counts[pmt] += counts
            else:
                arrivals = sorted(bench.rng.integers(start, self.time, counts).tolist())
                self.inputs[pmt].extend((arrival, 1) for arrival in arrivals)

    def _admit(self, event: Event, time: int) -> None:
        """Refuse an event that the channel cannot take."""
        electronics, channel = self.electronics, event.channel
        kind = electronics.kinds[channel]
        is_spi = kind == "SPIMaster"
        if channel in self._last:
            (start,), before, address, busy_until, site = self._last[channel]
            before, busy_until = start + before, start + busy_until
            replaces = not is_spi and (before, address) == (time, event.address)
            if before // CYCLE == time // CYCLE and not replaces:
                raise CollisionError(
                    f"RTIO collision {describe(event, time, electronics.names)}: the channel has "
                    f"another event in that 8 ns cycle, from {site}."
                )
            if time // CYCLE < busy_until // CYCLE:
                raise BusyError(
                    f"RTIO busy error {describe(event, time, electronics.names)}: the bus is "
                    f"still sending what came from {site}. An Urukul takes one write at a time."
                )
        busy = 0
        if is_spi and event.address == SPI_DATA:
            busy = transfer_time(electronics.state.get(f"{channel}.config", 0))
        self._last[channel] = (_ZERO, time, event.address, time + busy, event.site)
        if time + busy > self._busy_until and kind != "EdgeCounter":
            self._busy_until = time + busy

    def _output(self, event: Event, time: int) -> Trace:
        self._admit(event, time)
        self._token = None
        changes, answer = self.electronics.apply(event)
        if answer is not None:
            self.inputs[event.channel].append((self._last[event.channel][3], answer))
        return [(0, name, value) for name, value in changes]

    def _input(self, event: Event, time: int) -> None:
        channel, data = event.channel, event.data
        edges = data & (COUNT_RISING | COUNT_FALLING)
        if edges:
            self._gates[channel] = edges
        else:
            self._gates.pop(channel, None)
        if self.electronics.kinds[channel] == "EdgeCounter":
            if data & COUNT_SEND:
                self.inputs[channel].append((time, self._counts[channel]))
            if data & COUNT_RESET:
                self._counts[channel] = 0
        elif event.address == TTL_SAMPLE:
            self.inputs[channel].append((time, bool(self.bench and self.bench.level(channel))))
        if self.scope is not None:
            self._show(time, [(0, f"{self.electronics.names[channel]}.gate", bool(edges))])

    def _run_block(self, block: Block, start: int, order: float, limit: float) -> None:
        end = start + block.events[-1].time
        undisturbed = (
            end <= limit
            and self.time == start + block.events[0].time
            and not (self.pending and self.pending[0][0] < end)
            and (self._busy_until // CYCLE < self.time // CYCLE or self._finds_idle(block, start))
        )
        if not undisturbed:
            # Fractions keep the events in their order, and ahead of all that was queued later.
            for i, event in enumerate(block.events):
                rank = order + i / len(block.events)
                heapq.heappush(self.pending, (start + event.time, rank, event))
            return
        self._token = self._token or self._tokens[self.electronics.snapshot()]
        key = (start % CYCLE, self._token)
        outcome = block.outcomes.get(key)
        if outcome is None:
            outcome = block.outcomes[key] = self._solve(block, start)
        self.electronics.state.update(outcome.state)
        self._token, outcome.start[0] = outcome.token, start
        self._last.update(outcome.last)
        self._busy_until = max(self._busy_until, start + outcome.busy_until)
        if end > self.time:
            self._expose(outcome.signals, end - self.time)
        self._drive = outcome.drive
        if self.scope is not None:
            self._show(start, outcome.changes)

    def _finds_idle(self, block: Block, start: int) -> bool:
        for channel, first in block.first.items():
            last = self._last.get(channel)
            if last and (last[0][0] + last[3]) // CYCLE >= (start + first) // CYCLE:
                return False
        return True

    def _solve(self, block: Block, start: int) -> _Outcome:
        segments: list[tuple[int, Drive]] = []
        changes: Trace = []
        before = dict(self.electronics.state)
        drive, since = self._drive, block.events[0].time
        for event in block.events:
            made = self._output(event, start + event.time)
            changes += [(event.time, name, value) for _, name, value in made]
            if made and self.bench and drive:
                segments.append((event.time - since, drive))
                drive, since = self.bench.drive(), event.time
        if drive:
            segments.append((block.events[-1].time - since, drive))
        last, played = {}, [start]
        for channel in block.first:
            _, time, address, busy_until, site = self._last[channel]
            last[channel] = (played, time - start, address, busy_until - start, site)
        signals = passage(tuple(s for s in segments if s[0])) if drive else None
        state = dict(self.electronics.state.items() - before.items())
        token = self._tokens[self.electronics.snapshot()]
        busy_until = max(each[3] for each in last.values())
        return _Outcome(state, token, played, last, busy_until, signals, drive, changes)
