"""Tables as people save them give the same numbers, or a message that says what to do."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbc_lab.analysis.readers.columns import TableOptions, read_tables
from sbc_lab.analysis.readers.table import MAX_BYTES, MAX_ROWS
from sbc_lab.errors import InputError

X, Y = [0, 2.5e-6, 5.125e-6, 1250e-6], [0, 0.03, 0.5, 1]
ROWS = "0,0\n2.5,0.03\n5.125,0.5\n1250,1\n"
PLAIN = "t (µs),excitation\n" + ROWS
PERCENT = "0,0\n2.5,3\n5.125,50\n1250,100\n"


@pytest.fixture
def read(tmp_path):
    def read(content, kind="flop", **told):
        path = tmp_path / "scan.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tables(kind, [path], TableOptions(**told), {})

    return read


SAME = {
    "plain": PLAIN,
    "no header, SI": "0,0\n2.5e-6,.03\n5.125E-06,0.5\n0.00125,1.\n",
    "titles": "Rabi flop, ion 1\nshots,100\n2024-08-29,12:30\n\n" + PLAIN,
    "comments": "# run 12, 13\n" + PLAIN.replace("\n5", " # drift\n# 4,0.9\n\n,\n5") + "End\n",
    "numpy header": "# t (us) excitation\n" + ROWS.replace(",", " "),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": PLAIN.replace(",", "     "),
    "decimal commas": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "thousands": "t [us];p\n0;0\n2,5;0,03\n5,125;0,5\n1.250;1\n",
    "quoted commas": 't/us,p\n"0","0"\n"2,5","0,03"\n"5,125","0,5"\n"1 250","1"\n',
    "bom and crlf": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "latin-1": PLAIN.encode("latin-1"),
    "capitals": PLAIN.upper(),
    "unit in words": "time in microseconds,P(dark)\n" + ROWS,
    "unit row": "time,excitation\nus,-\n" + ROWS,
    "unit in cells": "0,0\n2.5 us,0.03\n5125ns,0.5\n1.25 ms,1\n",
    "percent heading": "t_us,excitation (%)\n" + PERCENT,
    "percent cells": "t_us,p\n" + PERCENT.replace("\n", " %\n"),
    "bare percent": "t_us,p\n" + PERCENT,
    "unsorted": "t_us,p\n1250,1\n2.5,0.03\n0,0\n5.125,0.5\n",
    "swapped": "excitation,t_us\n0,0\n0.03,2.5\n0.5,5.125\n1,1250\n",
    "index and remarks": ",a (us),b,note\n0,0,0,\n1,2.5,0.03,ok\n2,5.125,0.5,\n3,1250,1,late\n",
    "joined files": PLAIN.replace("\n5", "\nt (µs),excitation\n5"),
    "trailing commas": PLAIN.replace("\n", ",,\n"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_numbers(read, content):
    (series,) = read(content, shots=100).series
    assert series.x == pytest.approx(X, rel=1e-12)
    assert series.y == pytest.approx(Y, rel=1e-12)
    assert series.dropped == 0


@pytest.mark.parametrize(
    ("content", "told", "option", "remedy"),
    [
        (ROWS, {}, "--x-unit", {"x_unit": "us"}),
        ("t (ticks),p\n" + ROWS, {}, "--x-unit", {"x_unit": "µs"}),
        ("t_us,p\n" + PERCENT, {"shots": 200}, "--y-unit", {"y_unit": "%"}),
        (
            "t_us,p\n0,0\n2.5,6\n5.125,100\n1250,200\n",
            {"shots": 200},
            "--y-unit",
            {"y_unit": "counts"},
        ),
        (
            "0,7,0\n2.5,7,0.03\n5.125,7,0.5\n1250,7,1\n",
            {"x_unit": "us"},
            "--columns",
            {"columns": "1,3"},
        ),
        (
            "t (us),a,b\n0,7,0\n2.5,7,0.03\n5.125,7,0.5\n1250,7,1\n",
            {},
            "--columns",
            {"columns": "t,B"},
        ),
        ("t_ns;p\n0;0%\n2,500;3%\n5,125;50%\n1250000;100%\n", {}, "--decimal", {"decimal": "."}),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, told, option, remedy):
    with pytest.raises(InputError, match=rf"scan\.csv.*{option}"):
        read(content, **told)
    (series,) = read(content, **told, **remedy).series
    assert series.x == pytest.approx(X)
    assert series.y == pytest.approx(Y)


REFUSED = {
    "short row": (PLAIN + "1300\n", r"unequal length: column 2 \('excitation'\).*line 6"),
    "short column": (PLAIN + "1300,\n1400,\n", "unequal length.*4 values for 6 rows"),
    "slip": (PLAIN.replace("0.03", "O.03"), "line 3.*'O.03' is not a number"),
    "slip in the first row": (PLAIN.replace("\n0,", "\nabout 0,"), "line 2.*not a number"),
    "second table": (PLAIN + "t (ms),other\n" + ROWS, "line 6.*not a number"),
    "one percentage": (PLAIN.replace("0.5", "50"), "line 4: 50 is not an excitation"),
    "wrong unit": (PLAIN.replace("µs", "kHz"), "'kHz'.*--x-unit"),
    "one column": ("t\n1\n2\n", "no row with two numbers"),
    "empty": ("", "no row with two numbers"),
    "binary": (b"PK\x03\x04\x00\x00\xff\x81" * 9, "not a text file"),
    "many rows": ("0,0\n" * (MAX_ROWS + 1), f"limit is {MAX_ROWS}"),
    "many bytes": ("#" * (MAX_BYTES + 1), "limit of 2 MB"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_broken_table_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=rf"scan\.csv.*{message}"):
        read(content)


def test_an_option_may_not_contradict_the_header(read):
    with pytest.raises(InputError, match="--x-unit says ms"):
        read(PLAIN, x_unit="ms")


def test_missing_cells_are_counted_and_repeated_x_are_kept(read):
    (series,) = read("t_us,p\n,0.1\n1,nan\n2,\n3,#N/A\n4,0.2\n4,0.3\n").series
    assert (series.dropped, series.y.tolist()) == (4, [0.2, 0.3])


def test_errors_take_the_unit_of_their_values_and_shots_come_from_their_column(read):
    (series,) = read("Rabi (MHz),err,P (µW)\n0.9,0.01,1.85\n1.8,0.02,7.4\n", "power").series
    assert series.x == pytest.approx([1.85e-6, 7.4e-6])
    assert series.error == pytest.approx([1e4, 2e4])
    (series,) = read("t_us,shots,p\n2,50,0.1\n1,200,0.2\n").series
    assert series.shots.tolist() == [200, 50]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9)), min_size=1, max_size=6),
    style=st.sampled_from(
        [(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]
    ),
    form=st.sampled_from(["{:.6e}", "{:.4f}", "{:+.2f}"]),
    header=st.booleans(),
)
def test_written_numbers_are_read_back(tmp_path_factory, rows, style, form, header):
    delimiter, mark = style
    cells = [[form.format(value) for value in row] for row in rows]
    lines = [["x", "y"]] * header + [[cell.replace(".", mark) for cell in row] for row in cells]
    path = tmp_path_factory.getbasetemp() / "written.txt"
    path.write_text("\n".join(map(delimiter.join, lines)))
    (series,) = read_tables("line", [path], TableOptions(), {}).series
    expected = sorted([float(cell) for cell in row] for row in cells)
    assert np.column_stack([series.x, series.y]).tolist() == expected


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'01.,;\t\n\n "-%#e', "12", "0.5", "nan", "t (us)"]), max_size=30))
def test_any_text_is_read_or_refused_cleanly(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_text("".join(pieces))
    try:
        (series,) = read_tables("flop", [path], TableOptions(x_unit="us"), {}).series
    except InputError as error:
        assert "noise.txt" in str(error)
    else:
        assert np.all((series.y >= 0) & (series.y <= 1))


HISTOGRAM = "0\t40\n1\t3\n2\t9\n"
WIDE = "0\t0\t0.01\n2.5\t0.03\t0.02\n5.125\t0.5\t0.05\n1250\t1\t0.01\n"
BLOCKS = {
    "comments": f"# histogram\n{HISTOGRAM}\n# scan\n# t_us\tp\terror\n{WIDE}",
    "tags": f"<histogram>\n{HISTOGRAM}</histogram>\n<scan>\nt_us\tp\terror\n{WIDE}</scan>\n",
    "one width": f"[histogram]\nn,shots\n{HISTOGRAM}\n[scan]\n{PLAIN}".replace("\t", ","),
}


@pytest.mark.parametrize("content", BLOCKS.values(), ids=BLOCKS)
def test_a_file_of_several_blocks_names_them_and_lets_one_be_chosen(read, content):
    with pytest.raises(InputError, match=r"(?s)--block.*1: histogram, 3 rows.*2: scan, 4 rows"):
        read(content)
    for block in ("2", "Scan"):
        (series,) = read(content, block=block).series
        assert series.x == pytest.approx(X, rel=1e-12) and series.y.tolist() == Y
    with pytest.raises(InputError, match="has no one block '3'"):
        read(content, block="3")


def test_blocks_without_titles_are_told_apart_by_their_width(read):
    (series,) = read(f"{WIDE}\n{HISTOGRAM}", block="1", columns="1,2", x_unit="us").series
    assert series.y.tolist() == Y
