"""RPC values, between their layout in a kernel's memory and their bytes on the wire.

The compiler describes each call by a tag such as ``ilf:t\\x02Is``: a letter for each argument's
type, a colon, and the type returned. ARTIQ's own host code is at the other end of the wire.
"""

import io
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from sbc_lab.virtual.cores.emulated.memory import Memory

_SCALARS = {"b": 1, "i": 4, "I": 8, "f": 8}  # Their sizes. A list of them travels as it lies.
_TEXTS = "sBA"


def _aligned(offset: int, alignment: int) -> int:
    return -(-offset // alignment) * alignment


def _word(value: int) -> bytes:
    return struct.pack("<I", value)


@dataclass(frozen=True)
class Type:
    """`parts` are the types inside it, with the `offsets` of those that lie in the value itself."""

    code: str
    size: int
    alignment: int
    parts: tuple["Type", ...] = ()
    offsets: tuple[int, ...] = ()
    dimensions: int = 0


def _structure(code: str, parts: list[Type]) -> Type:
    offsets, end = [], 0
    for part in parts:
        offsets.append(_aligned(end, part.alignment))
        end = offsets[-1] + part.size
    alignment = max((part.alignment for part in parts), default=1)
    return Type(code, _aligned(end, alignment), alignment, tuple(parts), tuple(offsets))


def _parse(tag: Iterator[int], code: str) -> Type:
    def inner() -> Type:
        return _parse(tag, chr(next(tag)))

    match code:
        case "t":
            return _structure(code, [inner() for _ in range(next(tag))])
        case "r":
            return _structure(code, [inner()] * 3)
        case "k":  # A keyword argument: its name, and its value.
            return _structure(code, [Type("s", 8, 4), inner()])
        case "l":  # A pointer to the pointer and length of the elements.
            return Type(code, 4, 4, (inner(),))
        case "a":  # A pointer to the elements, and the shape.
            dimensions = next(tag)
            return Type(code, 4 + 4 * dimensions, 4, (inner(),), dimensions=dimensions)
        case "n":
            return Type(code, 0, 1)
        case "O":  # A pointer to a host object's number.
            return Type(code, 4, 4)
    return Type(code, 8, 4) if code in _TEXTS else Type(code, _SCALARS[code], _SCALARS[code])


@cache
def signature(tag: bytes) -> tuple[tuple[Type, ...], bytes, Type]:
    """The types of the arguments, and the tag and type of what is returned."""
    letters, arguments = iter(tag), []
    while (code := chr(next(letters))) != ":":
        arguments.append(_parse(letters, code))
    returned = bytes(letters)
    return tuple(arguments), returned, _parse(iter(returned[1:]), chr(returned[0]))


def _sent(memory: Memory, kind: Type, address: int) -> bytes:
    code = kind.code.encode()
    if kind.code in _SCALARS:
        data = memory.read(address, kind.size)
        return code + (bytes([data[0] & 1]) if kind.code == "b" else data)
    if kind.code in _TEXTS:
        text = memory.sliced(address)
        return code + _word(len(text)) + text
    if kind.code == "O":
        return code + memory.read(memory.word(address), 4)
    if kind.code in "la":
        if kind.code == "l":
            start, *shape = memory.unpack("II", memory.word(address))
        else:
            start, *shape = memory.unpack(f"{1 + kind.dimensions}I", address)
            code += bytes([kind.dimensions])
        element, count = kind.parts[0], math.prod(shape)
        data = memory.read(start, count * element.size)
        if element.code not in _SCALARS:
            data = b"".join(_sent(memory, element, start + i * element.size) for i in range(count))
        return code + b"".join(map(_word, shape)) + element.code.encode() + data
    fields = [
        _sent(memory, p, address + at) for p, at in zip(kind.parts, kind.offsets, strict=True)
    ]
    if kind.code == "k":
        fields[0] = fields[0][1:]  # The name goes without a letter.
    return code + (bytes([len(fields)]) if kind.code == "t" else b"") + b"".join(fields)


def request(memory: Memory, service: int, tag: bytes, addresses: tuple[int, ...]) -> bytes:
    """A call of the host function numbered `service`, whose arguments lie at `addresses`."""
    arguments, returned, _ = signature(tag)
    values = [_sent(memory, *pair) for pair in zip(arguments, addresses, strict=True)]
    return b"".join([_word(service), *values, b"\0", _word(len(returned)), returned])


def reply(kind: Type, wire: bytes, address: int) -> tuple[bytes, bytes]:
    """A returned value, and all that it points to, which has to be put at `address`."""
    stream, extra = io.BytesIO(wire), bytearray()

    def count() -> int:
        return int.from_bytes(stream.read(4), "little")

    def place(data: bytes) -> bytes:
        start = len(extra)
        extra.extend(data.ljust(_aligned(len(data), 8), b"\0"))
        return _word(address + start)

    def elements(element: Type, length: int) -> bytes:
        if element.code in _SCALARS:
            return place(stream.read(length * element.size))
        return place(b"".join([value(element) for _ in range(length)]))

    def value(kind: Type) -> bytes:
        if kind.code in _SCALARS:
            return stream.read(kind.size)
        if kind.code in _TEXTS:
            length = count()
            return place(stream.read(length)) + _word(length)
        if kind.code == "l":
            length = count()
            return place(elements(kind.parts[0], length) + _word(length))
        if kind.code == "a":
            shape = [count() for _ in range(kind.dimensions)]
            return elements(kind.parts[0], math.prod(shape)) + b"".join(map(_word, shape))
        data = b""
        for part, offset in zip(kind.parts, kind.offsets, strict=True):
            data = data.ljust(offset, b"\0") + value(part)
        return data.ljust(kind.size, b"\0")

    return value(kind), bytes(extra)


def write_backs(memory: Memory, table: int) -> Iterator[bytes]:
    """The calls that give the host each attribute's last value, from a kernel's ``typeinfo``."""
    for kind in memory.pointers(table):
        attributes, objects = memory.unpack("II", kind)
        for i, thing in enumerate(memory.pointers(objects)):
            for attribute in memory.pointers(attributes):
                if tag := memory.sliced(attribute + 4):
                    addresses = (objects + 4 * i, attribute + 12, thing + memory.word(attribute))
                    yield request(memory, 0, tag, addresses)
