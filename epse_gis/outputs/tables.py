"""CSV files at full precision, in which no label can become a spreadsheet formula."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from epse_gis.errors import InputError

_LIKE_A_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[-+]?[0-9]+\.?[0-9]*")


def write_table(path: Path, table: pd.DataFrame) -> None:
    table = table.copy()
    for column in table.columns:
        if not pd.api.types.is_numeric_dtype(table[column]):
            risky = {text: f"'{text}" for text in table[column].unique() if _needs_guard(text)}
            table[column] = table[column].replace(risky) if risky else table[column]
    table.to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def read_written(path: Path) -> pd.DataFrame:
    """One of our own tables, as the text that went in."""
    try:
        table = pd.read_csv(path, dtype=object, keep_default_na=False, encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Restore it, or repeat the run.") from None
    return table.map(lambda text: text[1:] if text[:1] == "'" and _needs_guard(text[1:]) else text)


def _needs_guard(text: Any) -> bool:
    return (
        isinstance(text, str) and bool(_LIKE_A_FORMULA.match(text)) and not _NUMBER.fullmatch(text)
    )
