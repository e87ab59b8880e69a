"""The kernel processor's memory, as the firmware reads and writes it."""

import struct
from collections.abc import Iterator
from typing import Any

from sbc_lab.errors import LabError


class KernelCrash(LabError):
    """The kernel did what halts a real crate's processor, such as a bad memory access."""


class Memory:
    """A little-endian `buffer` whose first byte has the address `base`."""

    def __init__(self, base: int, buffer: Any) -> None:
        self.base, self.buffer, self.end = base, buffer, base + len(buffer)

    def _span(self, address: int, size: int) -> slice:
        if size and not self.base <= address <= self.end - size:
            raise KernelCrash(f"Bad memory access to {size} bytes at {address:#010x}")
        return slice(address - self.base, address - self.base + size)

    def read(self, address: int, size: int) -> bytes:
        return bytes(self.buffer[self._span(address, size)])

    def write(self, address: int, data: bytes) -> None:
        self.buffer[self._span(address, len(data))] = data

    def unpack(self, layout: str, address: int) -> tuple[Any, ...]:
        """Values in the notation of `struct`, with no padding between them."""
        return struct.unpack(f"<{layout}", self.read(address, struct.calcsize(f"<{layout}")))

    def pack(self, layout: str, address: int, *values: Any) -> None:
        self.write(address, struct.pack(f"<{layout}", *values))

    def word(self, address: int) -> int:
        return int.from_bytes(self.read(address, 4), "little")

    def sliced(self, address: int, item: int = 1) -> bytes:
        """The contents of the pointer and length at `address`, as of a string or a list."""
        start, length = self.unpack("II", address)
        return self.read(start, length * item)

    def pointers(self, address: int) -> Iterator[int]:
        """A table of pointers, up to the null that ends it."""
        while pointer := self.word(address):
            yield pointer
            address += 4

    def c_string(self, address: int) -> bytes:
        """The bytes up to the next zero."""
        start = self._span(address, 1).start
        return bytes(self.buffer[start : self.buffer.find(b"\0", start)])
