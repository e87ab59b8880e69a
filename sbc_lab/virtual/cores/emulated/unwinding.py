"""Exceptions inside a kernel: finding each handler, and keeping those that are being handled.

The kernel's ``.eh_frame`` says how to get from a function's registers to its caller's, and its
``.gcc_except_table`` where each call has its ``except`` or ``finally``.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sbc_lab.virtual.cores.emulated.cpu import A0, A1, EXCEPTIONS, KERNEL, RA, SP, Cpu
from sbc_lab.virtual.cores.emulated.library import Library
from sbc_lab.virtual.cores.emulated.memory import KernelCrash, Memory

_LAYOUT = "IIiiiIiIi4x3q"
_SIZE = struct.calcsize(f"<{_LAYOUT}")
_MOST_NESTED, _LONGEST_TRACEBACK = 10, 128  # As in the firmware.
_OMITTED, _ULEB128, _PC_RELATIVE, _INDIRECT = 0xFF, 0x01, 0x10, 0x80  # DWARF's encodings.
ON_HOST = -1  # As the length of a string: its pointer is the number of a string on the host.


class Record(NamedTuple):
    """An exception as it lies in memory. Its name is the number of a string on the host."""

    name: int
    file: int
    file_length: int
    line: int
    column: int
    function: int
    function_length: int
    message: int
    message_length: int
    first: int = 0  # Three numbers for the message.
    second: int = 0
    third: int = 0


@dataclass(eq=False)
class Flight:
    """An exception that is raised and not yet done with, and the frames that it has passed."""

    address: int
    frames: list[tuple[int, int]] = field(default_factory=list)  # Return address, stack pointer.


class _Table:
    """Reads on through a function's table of handlers."""

    def __init__(self, memory: Memory, position: int) -> None:
        self.memory, self.position = memory, position

    def byte(self) -> int:
        self.position += 1
        return self.memory.read(self.position - 1, 1)[0]

    def number(self, signed: bool = False) -> int:
        value = shift = 0
        while True:
            byte = self.byte()
            value, shift = value | (byte & 127) << shift, shift + 7
            if byte < 128:
                return value - (1 << shift) if signed and byte & 64 else value

    def encoded(self, encoding: int) -> int:
        if encoding == _ULEB128:
            return self.number()
        value = self.memory.unpack("i", self.position)[0]
        if value and encoding & _PC_RELATIVE:
            value += self.position
        self.position += 4
        return int(self.memory.word(value) if value and encoding & _INDIRECT else value)


def _handler(memory: Memory, table_address: int, offset: int, name: int) -> int:
    """Where a function handles `name` from its call at `offset`, from its start. 0 if nowhere."""
    table = _Table(memory, table_address + 1)
    type_encoding = table.byte()
    types_end = 0 if type_encoding == _OMITTED else table.number() + table.position
    encoding = table.byte()
    actions = table.number() + table.position
    while table.position < actions:
        start, length, handler = (table.encoded(encoding) for _ in range(3))
        action = table.number()
        if not start <= offset < start + length:
            continue
        if not action:
            return handler
        table.position = actions + action - 1
        while True:
            clause = table.number(signed=True)
            if clause == 0:  # A `finally`.
                return handler
            caught = _Table(memory, types_end - 4 * clause).encoded(type_encoding)
            if not caught or memory.word(caught) == name:
                return handler
            link = table.position
            if not (step := table.number(signed=True)):
                return 0
            table.position = link + step
    return 0


class Unwinder:
    """The exceptions of one run of a kernel. The one that is being thrown is last in `flights`."""

    def __init__(self, cpu: Cpu, library: Library) -> None:
        self.cpu, self.library, self.memory = cpu, library, cpu.memory
        self.flights: list[Flight] = []

    def record(self, address: int) -> Record:
        return Record(*self.memory.unpack(_LAYOUT, address))

    def begin(self, record: Record) -> None:
        """Make a new exception the one to be thrown."""
        slots = {EXCEPTIONS + i * _SIZE for i in range(_MOST_NESTED)}
        free = slots - {flight.address for flight in self.flights}
        if not free:
            raise KernelCrash(f"More than {_MOST_NESTED} nested exceptions")
        self.flights.append(Flight(min(free)))
        self.memory.pack(_LAYOUT, min(free), *record)

    def begin_at(self, address: int) -> None:
        """The same for one that the kernel has made, or has caught and raises again."""
        if any(flight.address == address for flight in self.flights):
            self.flights.sort(key=lambda flight: flight.address == address)
        else:
            self.begin(self.record(address))

    def end_catch(self) -> None:
        """Forget the caught exception, and those from deeper frames that it has replaced."""
        depth = self.flights.pop().frames[-1][1]
        while self.flights and self.flights[-1].frames[-1][1] < depth:
            self.flights.pop()

    def stack(self) -> Iterator[tuple[int, Any, dict[int, int]]]:
        """For each call under way: its return address, its function, the registers that differ."""
        cpu = self.cpu
        registers = {RA: cpu.get(RA), SP: cpu.get(SP)}
        while function := self.library.frame_description((address := registers[RA] - KERNEL) - 1):
            yield address, function, registers
            rules = [row for row in function.get_decoded().table if row["pc"] < address][-1]
            base = rules["cfa"].reg
            frame = (registers[base] if base in registers else cpu.get(base)) + rules["cfa"].offset
            registers = registers | {SP: frame, RA: 0}
            for register, rule in rules.items():
                if isinstance(register, int) and rule.type == "OFFSET":
                    layout = "Q" if register >= 32 else "I"
                    registers[register] = self.memory.unpack(layout, frame + rule.arg)[0]

    def throw(self) -> int | None:
        """Set the registers for the next handler and return its address; None if none is left."""
        flight = self.flights[-1]
        name = self.memory.word(flight.address)
        for address, function, registers in self.stack():
            flight.frames[_LONGEST_TRACEBACK - 1 :] = [(address, registers[SP])]
            start, table = function["initial_location"], function.lsda_pointer
            handler = table and _handler(self.memory, KERNEL + table, address - 1 - start, name)
            if handler:
                for register, value in (registers | {A0: 0, A1: flight.address}).items():
                    self.cpu.set(register, value)
                return int(KERNEL + start + handler)
        return None
