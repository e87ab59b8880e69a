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
_Last = tuple[int, int, int, object]  # Time, address, busy until, and source line.


@dataclass(frozen=True)
class _Outcome:
    state: dict[str, int]
    last: dict[int, _Last]
    signals: Passage | None
    drive: Drive | None
    changes: Trace


@dataclass(eq=False)
class Block:
    """Output events in time order, counted from the start of their trace."""

    events: list[Event]
    outcomes: dict[tuple[int, tuple[int, ...]], _Outcome] = field(default_factory=dict)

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

    def await_input(self, channel: int, deadline: float) -> None:
        """Carry out events until `channel` has something to read, or up to `deadline`."""
        while not self.inputs[channel]:
            watching = self.bench and channel in self._gates
            limit = (
                min(deadline, self.bench.next_edge(channel))
                if self.bench and watching
                else deadline
            )
            if self.pending and self.pending[0][0] <= limit:
                self._next(limit)
                continue
            if limit < math.inf:
                self._pass(int(limit))
            if limit >= deadline:
                return

    def _next(self, limit: float) -> None:
        time, order, part = heapq.heappop(self.pending)
        self._pass(time)
        if isinstance(part, Block):
            self._run_block(part, time - part.events[0].time, order, limit)
        elif self.is_input(part):
            self._admit(part, time)
            self._input(part, time)
        else:
            changes = self._output(part, time)
            if changes and self.bench:
                self._drive = self.bench.drive()
            self._show(time, changes)

    def show_tones(self) -> None:
        """Tell the scope of the tones that earlier runs have left playing."""
        if self.scope is not None:
            self._show(self.time, [(0, *change) for change in self.electronics.playing()])

    def _show(self, start: int, changes: Trace) -> None:
        if self.scope is not None:
            self.scope.append((start, changes))

    def _pass(self, time: int) -> None:
        if time > self.time:
            duration = time - self.time
            self._expose(passage(((duration, self._drive),)) if self._drive else None, duration)

    def _expose(self, signals: Passage | None, duration: int) -> None:
        start, self.time = self.time, self.time + duration
        bench = self.bench
        if bench is None or signals is None:
            return
        for channel in self._gates:
            if bench.next_edge(channel) <= self.time:
                self.inputs[channel].append((int(bench.next_edge(channel)), 1))
        pmt = bench.cables.get("pmt", -1)
        counts = bench.expose(signals, counting=pmt in self._gates)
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
        is_spi = electronics.kinds[channel] == "SPIMaster"
        if channel in self._last:
            before, address, busy_until, site = self._last[channel]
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
        self._last[channel] = (time, event.address, time + busy, event.site)

    def _output(self, event: Event, time: int) -> Trace:
        self._admit(event, time)
        changes, answer = self.electronics.apply(event)
        if answer is not None:
            self.inputs[event.channel].append((self._last[event.channel][2], answer))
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
            and all(
                self._last[channel][2] // CYCLE < (start + first) // CYCLE
                for channel, first in block.first.items()
                if channel in self._last
            )
        )
        if not undisturbed:
            # Fractions keep the events in their order, and ahead of all that was queued later.
            for i, event in enumerate(block.events):
                rank = order + i / len(block.events)
                heapq.heappush(self.pending, (start + event.time, rank, event))
            return
        key = (start % CYCLE, self.electronics.snapshot())
        if key not in block.outcomes:
            block.outcomes[key] = self._solve(block, start)
        outcome = block.outcomes[key]
        self.electronics.state.update(outcome.state)
        for channel, (time, address, busy_until, site) in outcome.last.items():
            self._last[channel] = (start + time, address, start + busy_until, site)
        if end > self.time:
            self._expose(outcome.signals, end - self.time)
        self._drive = outcome.drive
        self._show(start, outcome.changes)

    def _solve(self, block: Block, start: int) -> _Outcome:
        segments: list[tuple[int, Drive]] = []
        changes: Trace = []
        drive, since = self._drive, block.events[0].time
        for event in block.events:
            made = self._output(event, start + event.time)
            changes += [(event.time, name, value) for _, name, value in made]
            if made and self.bench and drive:
                segments.append((event.time - since, drive))
                drive, since = self.bench.drive(), event.time
        if drive:
            segments.append((block.events[-1].time - since, drive))
        last = {}
        for channel in block.first:
            time, address, busy_until, site = self._last[channel]
            last[channel] = (time - start, address, busy_until - start, site)
        signals = passage(tuple(s for s in segments if s[0])) if drive else None
        return _Outcome(dict(self.electronics.state), last, signals, drive, changes)
