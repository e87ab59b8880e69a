"""The record store with 100,000 records, beside SQLite and one flat JSON-lines file.

    python -m benchmarks.records [RECORDS]

All three hold the same records, return validated `Record`s and flush each write to the disk.
"""

import os
import sqlite3
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from sbc_lab.lab.records import Entry, Record, RecordStore

NAMES = [f"quantity_{number}" for number in range(20)]
NAME = NAMES[0]
Operations = dict[str, Callable[[], object]]


def entry(name: str, step: int) -> Entry:
    depends = {NAMES[1]: "0123456789abcde"}
    return Entry(name, 1e6 + step, 10.0, "Hz", 60.0 * step, step, "flop", {"chi2": 1.0}, depends)


def ours(store: RecordStore) -> Operations:
    return {
        "current values": store.current,
        "last 20 of a name": lambda: store.history(NAME, 20),
        "all of a name": lambda: store.history(NAME),
        "append": lambda: store.append(entry(NAME, 0)),
    }


def flat_file(path: Path, records: list[Record]) -> Operations:
    def write(new: list[Record]) -> None:
        with path.open("a", encoding="utf-8") as file:
            file.writelines(record.model_dump_json() + "\n" for record in new)
            file.flush()
            os.fsync(file.fileno())

    def read() -> Iterator[Record]:
        with path.open(encoding="utf-8") as file:
            yield from map(Record.model_validate_json, file)

    write(records)
    return {
        "current values": lambda: {record.name: record for record in read()},
        "last 20 of a name": lambda: [record for record in read() if record.name == NAME][-20:],
        "all of a name": lambda: [record for record in read() if record.name == NAME],
        "append": lambda: write(records[:1]),
    }


def sqlite(database: sqlite3.Connection, records: list[Record]) -> Operations:
    def write(new: list[Record]) -> None:
        with database:
            rows = [(record.name, record.model_dump_json()) for record in new]
            database.executemany("INSERT INTO records VALUES (?, ?)", rows)

    def read(name: str, limit: int = -1) -> list[Record]:
        query = "SELECT json FROM records WHERE name = ? ORDER BY rowid DESC LIMIT ?"
        rows = database.execute(query, (name, limit))
        return [Record.model_validate_json(text) for (text,) in rows][::-1]

    database.executescript("CREATE TABLE records (name, json); CREATE INDEX n ON records (name)")
    write(records)
    return {
        "current values": lambda: {name: read(name, 1)[0] for name in NAMES},
        "last 20 of a name": lambda: read(NAME, 20),
        "all of a name": lambda: read(NAME),
        "append": lambda: write(records[:1]),
    }


def timed(operation: Callable[[], object]) -> tuple[float, object]:
    """The median of five runs in seconds, and the result."""
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        result = operation()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(sqlite3.connect(Path(folder, "records.db"))) as database,
    ):
        store = RecordStore(Path(folder), virtual=True)
        records = []
        for step in range(count // len(NAMES)):
            records += store.append(*(entry(name, step) for name in NAMES))
        stores = {
            "record store": ours(store),
            "flat file": flat_file(Path(folder, "flat.jsonl"), records),
            "SQLite": sqlite(database, records),
        }
        print(f"{f'{len(records):,} records':20}", *(f"{name:>14}" for name in stores))
        for task in stores["record store"]:
            seconds, results = zip(*(timed(each[task]) for each in stores.values()), strict=True)
            if task != "append" and any(result != results[0] for result in results):
                sys.exit(f"The stores disagree about: {task}")
            print(f"{task:20}", *(f"{1e3 * each:11.1f} ms" for each in seconds))


if __name__ == "__main__":
    main()
