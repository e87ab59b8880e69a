"""RPC values in memory and on the wire, against bytes laid out by hand. This needs no ARTIQ."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbc_lab.virtual.cores.emulated import rpc
from sbc_lab.virtual.cores.emulated.memory import KernelCrash, Memory

BASE = 0x1000


def packed(layout, *values):
    return struct.pack(f"<{layout}", *values)


def memory_of(data):
    return Memory(BASE, bytearray(data))


def sent(tag, data):
    """The wire bytes of one argument that lies at the start of `data`."""
    call = rpc.request(memory_of(data), 7, tag + b":n", (BASE,))
    assert (call[:4], call[-6:]) == (packed("I", 7), b"\0" + packed("I", 1) + b"n")
    return call[4:-6]


@pytest.mark.parametrize(
    ("tag", "size", "alignment"),
    [
        (b"t\x02iI", 16, 8),
        (b"t\x02Ib", 16, 8),
        (b"t\x03bbi", 8, 4),
        (b"t\x02bt\x02bf", 24, 8),
        (b"t\x02lIs", 12, 4),
        (b"a\x03f", 16, 4),
        (b"rI", 24, 8),
        (b"n", 0, 1),
    ],
)
def test_values_are_padded_as_c_structures(tag, size, alignment):
    kind = rpc.signature(b":" + tag)[2]
    assert (kind.size, kind.alignment) == (size, alignment)


@pytest.mark.parametrize(
    ("tag", "data", "wire"),
    [
        (b"b", b"\xfe", b"b\0"),  # Only the lowest bit of a bool is defined.
        (b"t\x02iI", packed("i4xq", -1, 2), b"t\x02i" + packed("i", -1) + b"I" + packed("q", 2)),
        (b"s", packed("II", BASE + 8, 2) + b"ok", b"s" + packed("I", 2) + b"ok"),
        (
            b"li",
            packed("III2i", BASE + 4, BASE + 12, 2, 5, 6),
            b"l" + packed("Ic2i", 2, b"i", 5, 6),
        ),
        (
            b"a\x02b",
            packed("III", BASE + 12, 1, 2) + b"\1\0",
            b"a\2" + packed("II", 1, 2) + b"b\1\0",
        ),
        (b"ri", packed("3i", 0, 9, 3), b"r" + packed("cicici", b"i", 0, b"i", 9, b"i", 3)),
        (
            b"kf",
            packed("IId", BASE + 16, 1, 0.5) + b"x",
            b"k" + packed("I", 1) + b"xf" + packed("d", 0.5),
        ),
        (b"O", packed("II", BASE + 4, 42), b"O" + packed("I", 42)),
        (b"n", b"", b"n"),
    ],
    ids=repr,
)
def test_arguments_go_on_the_wire_with_their_letters(tag, data, wire):
    assert sent(tag, data) == wire


def test_a_list_of_lists_is_returned_as_pointers_to_pointers():
    kind = rpc.signature(b":t\x02llIi")[2]
    wire = packed("I", 2) + packed("I2q", 2, -1, 2**40) + packed("I", 0) + packed("i", 9)
    value, extra = rpc.reply(kind, wire, BASE)
    memory, (outer, number) = memory_of(extra), struct.unpack("<Ii", value)
    first, second = struct.unpack("<II", memory.sliced(outer, 4))
    assert (memory.sliced(first, 8), memory.sliced(second, 8)) == (packed("2q", -1, 2**40), b"")
    assert (number, memory.word(first) % 8) == (9, 0)


def values():
    """A tag, and a value of its type as the host sends it and as the host receives it."""

    def scalar(letter, size):
        return st.binary(min_size=size, max_size=size).map(lambda b: (letter, b, letter + b))

    def text(data):
        return b"s", packed("I", len(data)) + data, b"s" + packed("I", len(data)) + data

    def joined(parts):
        tags, plain, lettered = map(b"".join, zip(*parts, strict=True))
        head = b"t" + bytes([len(parts)])
        return head + tags, plain, head + lettered

    def repeated(part, count):
        tag, plain, lettered = part
        each = plain if tag in (b"i", b"I", b"f") else lettered
        length = packed("I", count)
        return b"l" + tag, length + plain * count, b"l" + length + tag[:1] + each * count

    leaves = scalar(b"i", 4) | scalar(b"I", 8) | scalar(b"f", 8) | st.binary(max_size=9).map(text)
    return st.recursive(
        leaves,
        lambda inner: (
            st.lists(inner, min_size=1, max_size=3).map(joined)
            | st.builds(repeated, inner, st.integers(0, 3))
        ),
        max_leaves=6,
    )


@settings(max_examples=100, derandomize=True, deadline=None)
@given(values())
def test_what_is_returned_can_be_sent_back(case):
    tag, plain, lettered = case
    value, extra = rpc.reply(rpc.signature(b":" + tag)[2], plain, BASE + 256)
    assert sent(tag, value.ljust(256, b"\0") + extra) == lettered


def test_attributes_are_written_back_by_name():
    data = packed("II", BASE + 8, 0)  # The types.
    data += packed("II", BASE + 16, BASE + 24)  # One type: its attributes and its objects.
    data += packed("IIII", BASE + 32, 0, BASE + 52, 0)
    data += packed("5I", 4, BASE + 60, 5, BASE + 65, 1)  # Offset, tag and name.
    data += packed("Ii", 3, -8) + b"Osi:nx"  # Object 3, whose x is −8.
    arguments = packed("cIcIcci", b"O", 3, b"s", 1, b"x", b"i", -8)
    call = packed("I", 0) + arguments + b"\0" + packed("I", 1) + b"n"
    assert list(rpc.write_backs(memory_of(data), BASE)) == [call]


def test_a_list_that_points_nowhere_is_an_error():
    with pytest.raises(KernelCrash, match="Bad memory access"):
        sent(b"li", packed("III", BASE + 4, BASE, 2**30))
