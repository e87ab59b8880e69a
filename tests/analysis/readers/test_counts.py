"""Photon counts, as a list of shots or as a histogram."""

import h5py
import pytest

from sbc_lab.analysis.readers.columns import TableOptions
from sbc_lab.analysis.readers.counts import read_counts
from sbc_lab.errors import InputError

SHOTS = [0, 0, 0, 1, 3, 3]


@pytest.fixture
def read(tmp_path):
    def read(content, **told):
        path = tmp_path / "counts.txt"
        path.write_text(content)
        return sorted(read_counts([path], TableOptions(**told)).counts)

    return read


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("counts,shots\n0,3\n1,1\n2,0\n3,2\n", {}),
        ("3 2\n0 3\n1 1\n", {}),
        ("events;photons\n3;0\n1;1\n2;3\n", {}),
        ("counts,dark,bright\n0,3,0\n1,1,0\n2,0,0\n3,0,2\n", {}),
        ("0,0.5\n1,0.1667\n3,0.3333\n", {"shots": 6}),
        ("0\n3\n0\n1\n0\n3\n", {}),
        ("Run 7\nPMT\n0\n3\n0\n\n1\n0\n3\nnan\n", {}),
        ("shot,counts\n1,0\n2,3\n3,0\n4,1\n5,0\n6,3\n", {}),
        ("time,counts\n0.1,0\n0.2,3\n0.3,0\n0.4,1\n0.5,0\n0.6,3\n", {}),
        ("counts;\n0;\n3;\n0;\n1;\n0;\n3;\n", {}),
        ("counts,note\n0,a\n3,b\n0,c\n1,d\n0,e\n3,f\n", {}),
        ("dark,bright\n0,1\n0,3\n0,3\n", {}),
        ("1,0\n2,3\n3,0\n4,1\n5,0\n6,3\n", {"columns": "2"}),
        ("# scan\n1,2,3\n4,5,6\n# hist\n0,2\n1,1\n# hist\n0,1\n1,0\n2,0\n3,2\n", {"block": "hist"}),
    ],
)
def test_every_layout_gives_the_same_shots(read, content, told):
    assert read(content, **told) == SHOTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,0.5\n1,0.2\n3,0.3\n", "--shots N"),
        ("counts,shots\n#DIV/0!,3\n1,1\n2,0\n3,2\n", "has a gap"),
        ("counts,shots\n0,3\n#VALUE!,1\n2,0\n3,2\n", "has a gap"),
        ("0,3\n1,-1\n", "cannot hold -1"),
        ("0,3\n1,1e12\n", "the limit is"),
        ("0,3\n5,1\n10,1\n15,4\n", "5 counts wide"),
        ("0\n2.5\n3\n", "2.5 is not a whole number"),
        ("5,1\n5,7\n0,2\n", "--columns COUNTS"),
        ("counts\n0\n1\noops\n3\n4\n", "line 4"),
        ("counts,shots\n0,nan\n1,5\n2,4\n", "has a gap"),
        ("shot\n1\n2\n3\n", "no column of counts"),
        ("counts\n", "no row with a number"),
    ],
)
def test_doubtful_counts_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_counts_come_from_hdf5_in_any_shape(tmp_path):
    path = tmp_path / "run.h5"
    with h5py.File(path, "w") as file:
        file["datasets/pmt_counts"] = [[0, 3, 0], [1, 0, 3]]
        file["datasets/bins"], file["datasets/heights"] = [0, 1, 2, 3], [3, 1, 0, 2]
    for columns in (None, "bins,heights"):
        assert sorted(read_counts([path], TableOptions(columns=columns)).counts) == SHOTS
