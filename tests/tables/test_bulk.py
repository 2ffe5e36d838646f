"""The fast reader of large files gives what the careful one gives."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from epse_gis import InputError
from epse_gis.tables import bulk
from epse_gis.tables.reading import Reading, read_table

CELLS = ["1", "2.5", "oak", "NA", "", '"a,b"', '"x""y"', "é"] * 12 + [
    *(" 3", ' "c,d"', '"two\nlines"', '"open', 'a"b', '"a"b', "\t", "\r", "\x1a", "\0", "1,2")
]
ROWS = st.lists(st.lists(st.sampled_from(CELLS), min_size=3, max_size=3).map(",".join), max_size=6)


def outcome(path):
    try:
        table = read_table(path, Reading("--plots"))
    except InputError as error:
        return str(error)
    return table.columns, table.frame.to_numpy().tolist(), table.lines.tolist()


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(ROWS, st.sampled_from(["\n", "\r\n", "\r", "\n\n"]), st.booleans(), st.booleans())
def test_both_readers_agree(tmp_path, rows, ending, has_mark, ends_whole):
    path = tmp_path / "table.csv"
    text = "\ufeff" * has_mark + ending.join(["a,b,c", *rows]) + ending * ends_whole
    path.write_bytes(text.encode())
    careful = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "LARGE_BYTES", 0)
        assert outcome(path) == careful


def test_the_datamarts_files_take_the_fast_way(data, tmp_path):
    path = data / "wyoming/WYtree.csv"
    header = path.read_text().splitlines()[0].split(",")
    rows = sum(len(lines) for _, lines in bulk.read_bulk(path, ",", header, [0, 1]))
    assert rows == len(path.read_text().splitlines()) - 1
