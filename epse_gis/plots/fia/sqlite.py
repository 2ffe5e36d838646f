"""Chosen rows and columns of a SQLite table. Names come from its schema, and values are bound."""

import json
import re
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from epse_gis.errors import InputError

_BATCH_ROWS = 20_000
_DTYPES = {pa.int64(): pd.Int64Dtype(), pa.string(): pd.StringDtype("pyarrow")}


def table_names(path: Path) -> list[str]:
    with _connection(path) as connection:
        query = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
        return [row[0] for row in connection.execute(query)]


def column_names(path: Path, table: str) -> list[str]:
    with _connection(path) as connection:
        return [row[1] for row in connection.execute(f"PRAGMA table_info({_quoted(table)})")]


def read_rows(
    path: Path, table: str, columns: Sequence[str], key: str | None, values: Collection[str]
) -> pd.DataFrame:
    """With a `key`, only the rows where it has one of the `values`."""
    query = f"SELECT {', '.join(map(_quoted, columns)) or 'NULL'} FROM {_quoted(table)}"
    with _connection(path) as connection:
        if key is None:
            return _frame(connection.execute(query), columns)
        # A database may hold its keys as text or as numbers.
        numbers = [int(value) for value in values if value.isdecimal()]
        bound = (json.dumps([*values, *numbers]),)
        for side in (_quoted(key), f"CAST({_quoted(key)} AS INTEGER)"):  # the second finds '12.0'
            where = f" WHERE {side} IN (SELECT value FROM json_each(?))"
            if len(frame := _frame(connection.execute(query + where, bound), columns)):
                break
        return frame


def _frame(cursor: sqlite3.Cursor, columns: Sequence[str]) -> pd.DataFrame:
    parts: list[list[pa.Array]] = [[] for _ in columns]
    while rows := cursor.fetchmany(_BATCH_ROWS):
        for own, values in zip(parts, zip(*rows, strict=True), strict=False):
            own.append(_array(values))
    return pd.DataFrame({name: _joined(own) for name, own in zip(columns, parts, strict=True)})


def _array(values: Sequence[Any]) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # SQLite lets a column mix text and numbers
        return pa.array([None if value is None else str(value) for value in values])


def _joined(parts: list[pa.Array]) -> pd.Series:
    """Whole numbers stay whole beside a NULL: a CN can have more digits than a float."""
    kinds = {part.type for part in parts} - {pa.null()}
    kind = pa.string()
    if kinds <= {pa.int64(), pa.float64()}:
        kind = pa.int64() if kinds == {pa.int64()} else pa.float64()
    column = pa.chunked_array([part.cast(kind, safe=False) for part in parts], kind)
    return column.to_pandas(types_mapper=_DTYPES.get)


@contextmanager
def _connection(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        address = f"{path.absolute().as_uri()}?mode=ro"
        # SQLite takes a network share only with an empty authority before it.
        address = re.sub(r"^file://(?!/)", "file:////", address)
        with closing(sqlite3.connect(address, uri=True)) as connection:
            yield connection
    except sqlite3.Error as error:
        raise InputError(
            f"{path} cannot be read as a SQLite database ({error}). Give the unzipped database, "
            "or a folder of CSV files."
        ) from None


def _quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'
