"""CSV files at full precision, in which no label can leave its cell or become a formula."""

import csv
import re
from functools import lru_cache
from pathlib import Path

import pandas as pd

from epse_gis.errors import InputError

_CONTROLS = r"\x00-\x1f\x7f-\x9f\u2028\u2029"
# Some program ends a cell or a row at each of these. The csv module quotes only a few of them.
_NEEDS_QUOTES = re.compile(rf'[,;"{_CONTROLS}]')
_LIKE_A_FORMULA = re.compile(rf"'*(?:[\t\r]|[ {_CONTROLS}]*[=+\-@])")
_NUMBER = re.compile(r"[-+]?[0-9]+\.?[0-9]*")
_ROWS_AT_ONCE = 50_000


def write_table(path: Path, table: pd.DataFrame) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(",".join(map(_cell, table.columns)) + "\n")
        for start in range(0, len(table), _ROWS_AT_ONCE):
            part = table.iloc[start : start + _ROWS_AT_ONCE]
            columns = [_cells(column) for _, column in part.items()]
            stream.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def read_written(path: Path) -> pd.DataFrame:
    """One of our own tables, as the text that went in."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as stream:  # pandas would stop at a NUL
            header, *rows = ([*map(_unguarded, row)] for row in csv.reader(stream) if row)
        return pd.DataFrame(rows, columns=header, dtype=object)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Restore it, or repeat the run.") from None
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _cells(column: pd.Series) -> list[str]:
    as_text = str if pd.api.types.is_numeric_dtype(column) else lru_cache(None, typed=True)(_cell)
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if is_blank else as_text(value) for value, is_blank in pairs]


def _cell(value: object) -> str:
    text = f"'{value}" if isinstance(value, str) and _needs_guard(value) else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and _needs_guard(text[1:]) else text


def _needs_guard(text: str) -> bool:
    return bool(_LIKE_A_FORMULA.match(text)) and not _NUMBER.fullmatch(text)
