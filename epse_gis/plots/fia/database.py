"""FIADB tables from SQLite or from a folder of CSV files, under FIA's names or FIESTA's."""

import copy
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from epse_gis.arrays import Bools
from epse_gis.errors import InputError, listing
from epse_gis.plots.fia import sqlite
from epse_gis.tables.delimited import read_delimited, split_header
from epse_gis.tables.reading import Reading, read_table, readable
from epse_gis.tables.table import Table, folded
from epse_gis.tables.text import Part

_FIESTA_NAMES = {
    "PLOT": "PLT",
    "POP_PLOT_STRATUM_ASSGN": "PLTASSGN",
    "POP_STRATUM": "STRATALUT",
    "POP_ESTN_UNIT": "UNITAREA",
    "SEEDLING": "SEED",
}
_REFERENCE = "REF_"


class Only(NamedTuple):
    """The rows to read, if the table has this column."""

    column: str
    values: Collection[str]

    def holds(self, table: Table) -> Bools:
        if table.find(self.column) is None:
            return np.ones(len(table), dtype=bool)
        if self.column == "EVALID":  # a spreadsheet may have grouped its digits
            return np.isin(table.numbers(self.column), list(map(int, self.values)))
        keys = pd.Series(table.labels(self.column), dtype="string[pyarrow]")
        is_odd = ~keys.str.fullmatch("[0-9]+").to_numpy(dtype=bool)
        if is_odd.any() and all(value.isdecimal() for value in self.values):
            row = int(is_odd.argmax())  # it may be one of ours, and would be lost without a word
            raise InputError(
                f"{table.where(row)}: {self.column} '{keys[row]}' is no whole number. Download the "
                "table again, and keep spreadsheets from rounding its keys."
            )
        return pd.Index(keys, dtype=object).isin(self.values)


class FiaDatabase:
    def __init__(self, path: str, how: Reading) -> None:
        self.path, self._how = Path(path), how
        self.files_read: list[str] = []
        self._prefix: str | None = None
        self._columns: dict[str, list[str]] = {}
        if not self.path.exists():
            raise InputError(f"{path}: no such file or folder for --fia. Check the path.")
        self._members = (
            _csv_files(self.path) if self.path.is_dir() else sqlite.table_names(self.path)
        )

    def by_state(self) -> list["FiaDatabase"]:
        """A folder may hold the files of several states, each under its own prefix."""
        prefixes = {_prefix(member, "COND") or "" for member in self._matches("COND")}
        if len(prefixes) < 2:
            return [self]
        states = [copy.copy(self) for _ in prefixes]
        for state, prefix in zip(states, sorted(prefixes), strict=True):
            state._prefix = prefix
        return states

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def require(self, name: str, purpose: str) -> None:
        self._member(name, f", which {purpose} needs")

    def columns(self, name: str) -> list[str]:
        if (member := self._member(name)) not in self._columns:
            if self.path.is_dir():
                with readable(self.path / member):
                    rows = read_delimited(self.path / member, self._how.encoding)[2]
                    self._columns[member] = split_header(rows, member)[0]
            else:
                self._columns[member] = sqlite.column_names(self.path, member)
        return self._columns[member]

    def table(self, name: str, columns: Iterable[str], only: Only | None = None) -> Table:
        """Those of the columns that exist. A missing one is reported when it is used."""
        member = self._member(name)
        wanted = {key_of(column) for column in (*columns, *(only[:1] if only else ()))}
        if self.path.is_dir():
            self.files_read.append(str(self.path / member))
            return read_table(
                self.path / member, self._how, Part(wanted, only.holds if only else None)
            )
        self.files_read.append(str(self.path))
        present = [column for column in self.columns(name) if key_of(column) in wanted]
        key = next((column for column in present if only and key_of(column) == only.column), None)
        frame = sqlite.read_rows(self.path, member, present, key, only.values if only else ())
        return Table(f"{self.path}, table {member}", frame, decimal=".")

    def _matches(self, name: str) -> list[str]:
        prefixes = {member: _prefix(member, name) for member in self._members}
        named = [member for member, prefix in prefixes.items() if prefix is not None]
        if name.startswith(_REFERENCE):  # it serves all states, so any copy will do
            return named[:1]
        return [member for member in named if self._prefix in (None, prefixes[member])]

    def _member(self, name: str, purpose: str = "") -> str:
        matches = self._matches(name)
        if not matches:
            if self.path.is_dir() and (packed := sorted(self.path.glob(f"*{name}.*[gz][zi]*"))):
                raise InputError(f"{packed[0]} is compressed. Unzip the DataMart's files first.")
            whose = f" for {self._prefix}" if self._prefix else ""
            raise InputError(
                f"{self.path} has no table {name}{whose}{purpose}. Add it from the FIA DataMart. "
                f"It has: {listing(self._members, 12) or 'nothing'}."
            )
        if len(matches) > 1:
            raise InputError(
                f"{self.path} has several {name} tables ({listing(matches)}). Keep one of them."
            )
        return matches[0]


def key_of(column: str) -> str:
    """A column's name as FIADB's guide spells it."""
    return folded(column).upper()


def _csv_files(folder: Path) -> list[str]:
    """The reference tables come in an archive of their own, which may have made a subfolder."""
    files = [*sorted(folder.iterdir()), *sorted(folder.glob("*/[Rr][Ee][Ff]_*"))]
    return [file.relative_to(folder).as_posix() for file in files if file.suffix.lower() == ".csv"]


def _prefix(member: str, name: str) -> str | None:
    """The state's letters in a file or table name, '' without any, or None for another table."""
    names = f"{name}|{_FIESTA_NAMES.get(name, name)}"
    pattern = rf"(?:.*/)?(?:([A-Z]{{2}})_?|ENTIRE_)?(?:{names})(?:\.CSV)?"
    match = re.fullmatch(pattern, member.upper())
    return None if match is None else match[1] or ""
