"""The crate's signals in time, for a timing diagram or for GTKWave."""

import io
from collections import defaultdict

from vcd import VCDWriter

from sbc_lab.virtual.crate.timeline import Trace

Signals = dict[str, list[tuple[int, float]]]


def signals(scope: list[tuple[int, Trace]]) -> Signals:
    """Each signal's changes as (nanoseconds, value), from what `Session.run` has collected."""
    found: Signals = defaultdict(list)
    for start, changes in scope:
        for offset, name, value in changes:
            history = found[name]
            if history and history[-1][0] == start + offset:
                history.pop()
            if not history or history[-1][1] != value:
                history.append((start + offset, value))
    return dict(found)


def vcd_text(found: Signals) -> str:
    """A value change dump: TTLs as wires, frequencies (Hz), phases (°) and levels as reals."""
    text = io.StringIO()
    start = min((history[0][0] for history in found.values()), default=0)
    with VCDWriter(text, timescale="1 ns", date="", init_timestamp=start) as writer:
        changes = []
        for name, history in sorted(found.items()):
            kind, size = ("wire", 1) if isinstance(history[0][1], bool) else ("real", 64)
            variable = writer.register_var(
                "crate", "_".join(name.replace(".", " ").split()), kind, size
            )
            changes += [(time, variable, value) for time, value in history]
        for time, variable, value in sorted(changes, key=lambda change: change[0]):
            writer.change(variable, time, value)
    return text.getvalue()
