"""Text tables as people save them: any delimiter or decimal mark, titles, comments, a header."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sbc_lab.errors import InputError
from sbc_lab.files import read_text

MAX_BYTES = 2_000_000
MAX_ROWS = 10_000

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"""^\s*"?(#+|//|%+(?=\s*[^\s,;]))\s*""")
_MISSING = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|#n/a|#num!|#div/0!|null|none|[-—?]+", re.I)
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d+)?|[.,]?\d(?:[\d.,]*\d)?\.?)"
    r"(?P<exponent>[eE][-+]?\d+)? ?(?P<unit>%|[GMkKmuμnp]?(?:s|sec|Hz|W))?"
)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_BRACKETED = re.compile(r"[(\[].*[)\]]")


class Cell(NamedTuple):
    """A number as it was written, with the unit that followed it, if any."""

    line: int
    value: float
    unit: str


class _Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


@dataclass(frozen=True)
class Column:
    """One column of a table, still as text. `position` counts from one."""

    path: Path
    position: int
    heading: str
    lines: tuple[int, ...]
    texts: tuple[str | None, ...]
    """None where a row ends before this column."""
    decimal: str | None

    @property
    def name(self) -> str:
        return f"column {self.position}" + (f" ({self.heading[:60]!r})" if self.heading else "")

    @property
    def numeric(self) -> bool:
        """Whether this is a column of numbers, and not of remarks or dates."""
        filled = [text for text in self.texts if text]
        return 2 * sum(map(_is_number, filled)) > len(filled)

    def cells(self) -> list[Cell]:
        """The numbers. A cell that is empty, or marked as missing, is NaN."""
        if None in self.texts or not self.texts[-1]:
            filled = sum(map(bool, self.texts))
            line = next(n for n, text in zip(self.lines, self.texts, strict=True) if not text)
            raise InputError(
                f"{self.path}: the columns are of unequal length: {self.name} has {filled} values "
                f"for {len(self.texts)} rows, and none on line {line}. Remove the incomplete "
                "rows, or write nan for points that were not measured."
            )
        return [self._cell(n, text or "") for n, text in zip(self.lines, self.texts, strict=True)]

    def _cell(self, line: int, text: str) -> Cell:
        if not text or _MISSING.fullmatch(text):
            return Cell(line, math.nan, "")
        where = f"{self.path}, line {line}, {self.name}"
        match = _NUMBER.fullmatch(text)
        digits = re.sub("[ '’]", "", match["digits"]) if match else ""
        mark = _own_mark(text) or self.decimal or (None if "," in digits else ".")
        if mark is None:
            raise InputError(
                f"{where}: {text!r} may have a decimal comma or a thousands separator. "
                "Say which with --decimal comma or --decimal point."
            )
        whole, _, fraction = digits.partition(mark)
        if _GROUPED[_OTHER[mark]].fullmatch(whole):
            whole = whole.replace(_OTHER[mark], "")
        if not match or not (whole + fraction).isdecimal():
            raise InputError(
                f"{where}: {text[:40]!r} is not a number. Correct it, or start the line with #."
            )
        value = float(f"{match['sign']}{whole}.{fraction}{match['exponent'] or ''}")
        return Cell(line, value, match["unit"] or "")


def read_table(path: Path, decimal: str | None = None) -> list[Column]:
    """The columns of a text file. `decimal` is "." or ",", for numbers such as 1,234."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_BYTES))
    lines = text.translate({0x2212: "-", 0x2013: "-", 0x200B: None, 0xFEFF: None}).split("\n")
    sample = [line for line in lines if not _COMMENT.match(line) and line.strip()][:300]
    delimiter = max(_DELIMITERS, key=lambda d: _score(_split(line, d) for line in sample))
    rows = [
        _Row(number, cells, bool(_COMMENT.match(line)))
        for number, line in enumerate(lines, start=1)
        if any(cells := _split(_COMMENT.sub("", line), delimiter))
    ]
    found = [index for index, row in enumerate(rows) if _is_data(row)]
    if not found:
        raise InputError(f"{path}: has no row with two numbers. A table needs columns x and y.")
    while found[0] and _is_damaged(rows[found[0] - 1], rows[found[0]]):
        found.insert(0, found[0] - 1)
    above = rows[: found[0]]
    # A header comes again where files were joined. Any other text among the data is refused.
    headers = [row.cells for row in above]
    body = [r for r in rows[found[0] : found[-1] + 1] if not r.comment and r.cells not in headers]
    body += [r for r in rows[found[-1] + 1 :] if not r.comment and _count_numbers(r.cells)]
    if len(body) > MAX_ROWS:
        raise InputError(f"{path}: has {len(body)} rows, and the limit is {MAX_ROWS}.")

    width = max(map(_width, body))
    headings = _headings(above, body, width)
    texts = [
        tuple(row.cells[index] if index < len(row.cells) else None for row in body)
        for index in range(width)
    ]
    decimal = decimal or _shared_mark(text for column in texts for text in column)
    numbers = tuple(row.line for row in body)
    return [
        Column(path, index + 1, headings[index], numbers, column, _shared_mark(column) or decimal)
        for index, column in enumerate(texts)
    ]


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"\s+#\s.*", "", line)
    if delimiter == " ":
        line = re.sub(r" (%)(?= |$)", r"\1", " ".join(line.split()))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip().removeprefix("=").strip("\"'“” ") for cell in cells]


def _is_number(text: str) -> bool:
    match = _NUMBER.fullmatch(text) if len(text) < 60 else None
    if match is None:
        return _MISSING.fullmatch(text) is not None and text[0] not in "-—?"
    # Several marks are thousands separators or, as in a date, no number at all.
    return len(re.findall("[.,]", text)) < 2 or bool(
        re.match(r"\d{1,3}[.,]\d{3}[.,]", match["digits"])
    )


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(map(_is_number, cells))


def _score(rows: Iterable[list[str]]) -> tuple[int, int]:
    """The right delimiter gives the most rows of numbers, with the least else in them."""
    data = [cells for cells in rows if _count_numbers(cells) >= 2]
    return len(data), sum(_count_numbers(cells) - sum(map(bool, cells)) for cells in data)


def _is_data(row: _Row) -> bool:
    """Mostly numbers, or a number and one more cell: a title may well hold a number or two."""
    numbers, filled = _count_numbers(row.cells), sum(map(bool, row.cells))
    if row.comment or len(row.cells) < 2:
        return False
    leads = _is_number(row.cells[0])
    return (numbers >= 2 and (leads or 2 * numbers > filled)) or (leads and filled <= 2)


def _is_damaged(row: _Row, following: _Row) -> bool:
    """Whether what looks like a title is a first row of data with a gap or a slip in it."""
    adjacent = row.line + 1 == following.line and len(row.cells) == len(following.cells)
    wordless = all(not cell or re.search(r"(?<!\w)\d", cell) for cell in row.cells)
    return adjacent and wordless and not row.comment and _count_numbers(row.cells) > 0


def _width(row: _Row) -> int:
    return max(index for index, cell in enumerate(row.cells, start=1) if cell)


def _headings(above: Sequence[_Row], body: Sequence[_Row], width: int) -> list[str]:
    """The nearest row above the data that has a cell per column, joined with a row of units."""
    least = min(width, max(2, min(map(_width, body))))
    fitting = []
    for row in above:
        cells = row.cells
        if len(cells) != width:
            cells = _rejoin(cells, width)
        if least <= len(cells) and not any(cells[width + 1 :]) and not _count_numbers(cells):
            fitting.append((row.comment, (cells + [""] * width)[:width]))
    # A commented header, as NumPy writes it, counts only if there is no plain one.
    names = [cells for comment, cells in fitting if not comment] or [c for _, c in fitting]
    names = [cells for cells in names if any(re.search(r"[\w%]", cell) for cell in cells)]
    if not names:
        return [""] * width
    last = names[-1]
    if len(names) > 1 and all(names[-2][:2]) and all(len(cell.strip("()[]")) <= 4 for cell in last):
        units = [cell.strip("()[]-") for cell in last]
        if any(_NUMBER.fullmatch(f"1{unit}") for unit in units if unit):
            return [f"{a} ({b})" if b else a for a, b in zip(names[-2], units, strict=True)]
    return last


def _rejoin(cells: list[str], width: int) -> list[str]:
    """A header that was split at its spaces, or not at its commas."""
    if len(cells) == 1:
        cells = [cell.strip() for cell in re.split(r"[,;\t]| {2,}", cells[0])]
    joined: list[str] = []
    for cell in cells:
        if joined and _BRACKETED.fullmatch(cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell.rstrip(","))
    return joined if len(joined) == width else cells


def _own_mark(text: str) -> str | None:
    """The decimal mark that a number shows by itself; 1,234 and 1.234 show none."""
    match = _NUMBER.fullmatch(text) if _is_number(text) else None
    marks = re.findall("[.,]", match["digits"]) if match else []
    if not match or not marks:
        return None
    if _GROUPED[marks[-1]].fullmatch(match["digits"]) and not match["exponent"]:
        return _OTHER[marks[-1]] if len(marks) > 1 else None
    return marks[-1]


def _shared_mark(texts: Iterable[str | None]) -> str | None:
    marks = {_own_mark(text) for text in texts if text} - {None}
    return marks.pop() if len(marks) == 1 else None
