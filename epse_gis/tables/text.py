"""A table from delimited text, or only some of its columns and rows."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from epse_gis.arrays import Bools, Ints
from epse_gis.errors import InputError
from epse_gis.tables import bulk
from epse_gis.tables.delimited import Row, read_delimited, split_header
from epse_gis.tables.table import Table, folded

_BATCH_ROWS = 5_000


class Part(NamedTuple):
    columns: Collection[str] | None = None  # in upper case
    rows: Callable[[Table], Bools] | None = None  # which of a batch to keep


WHOLE = Part()


def read_text(path: Path, encoding: str | None, part: Part) -> Table:
    encoding, separator, rows = read_delimited(path, encoding)
    first = list(itertools.islice(rows, 1))
    header, body = split_header(itertools.chain(first, rows), str(path))
    kept = [k for k, title in enumerate(header) if title]
    kept = [k for k in kept if not part.columns or folded(header[k]).upper() in part.columns]
    titles = pd.Index([header[k] for k in kept])
    empty = Table(str(path), pd.DataFrame(columns=titles), np.empty(0, int), separator=separator)

    def joined(batches: Iterable[tuple[pd.DataFrame, Ints]]) -> Table:
        tables = []
        for frame, lines in batches:
            table = replace(empty, frame=frame.set_axis(titles, axis=1), lines=lines)
            tables.append(table.take(np.flatnonzero(part.rows(table))) if part.rows else table)
        if not tables:
            return empty
        frame = pd.concat([table.frame for table in tables], ignore_index=True)
        return replace(empty, frame=frame, lines=np.hstack([np.asarray(t.lines) for t in tables]))

    starts_with_header = first[0] == (1, header) and all(header) and bool(kept)
    is_utf8 = encoding in ("utf-8", "utf-8-sig")
    if starts_with_header and is_utf8 and path.stat().st_size >= bulk.LARGE_BYTES:
        with suppress(bulk.Irregular):
            return joined(bulk.read_bulk(path, separator, header, kept))
    return joined(_batches(body, str(path), header, kept))


def _batches(
    body: Iterator[Row], name: str, header: Sequence[str], kept: Sequence[int]
) -> Iterator[tuple[pd.DataFrame, Ints]]:
    width = max((k for k, title in enumerate(header) if title), default=-1) + 1
    while batch := list(itertools.islice(body, _BATCH_ROWS)):
        for line, cells in batch:
            if len(cells) < width or "".join(cells[len(header) :]).strip():
                raise InputError(
                    f"{name}, line {line}: {len(cells)} values, but the header has {len(header)}. "
                    "Mend or remove the line, and put values that hold the separator in quotes."
                )
        values = {k: [cells[k] for _, cells in batch] for k in kept}
        frame = pd.DataFrame(values, index=range(len(batch)), dtype="string[pyarrow]")
        yield frame, np.array([line for line, _ in batch])
