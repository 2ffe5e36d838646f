"""A table whose columns are read as numbers or as labels only when they are asked for."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epse_gis.arrays import Array, Floats, Ints, Labels
from epse_gis.errors import InputError, listing, suggestion, warn
from epse_gis.plots.numbers import MISSING, PLAIN, parse_number, proven_marks

SUM_ROWS = ("total", "totals", "sum", "grand total")
_BLANK_LABELS = ("NA", "#N/A")
_EVIDENCE_ROWS = 2000


@dataclass(frozen=True)
class Table:
    """Text stays text until then, so long ids and leading zeros survive."""

    name: str
    frame: pd.DataFrame
    lines: Ints | None = None  # where each row stands in its file
    decimal: str | None = None
    separator: str | None = None
    geometry: Array | None = None
    crs_wkt: str | None = None

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return [str(column) for column in self.frame.columns]

    def take(self, rows: Array) -> "Table":
        return replace(
            self,
            frame=self.frame.iloc[rows].reset_index(drop=True),
            lines=None if self.lines is None else self.lines[rows],
            geometry=None if self.geometry is None else self.geometry[rows],
        )

    def find(self, *names: str) -> str | None:
        """The first of these columns that exists, whatever its letter case."""
        for name in names:
            exact = [column for column in self.columns if column == name]
            found = exact or [c for c in self.columns if folded(c) == folded(name)]
            if len(found) > 1:
                raise InputError(
                    f"{self.name} has {len(found)} columns named '{name}'. Rename one."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, option: str = "") -> str:
        column = self.find(name)
        if column is None:
            purpose = f" for {option}" if option else ""
            raise InputError(
                f"{self.name} has no column '{name}'{purpose}. {suggestion(name, self.columns)}"
            )
        return column

    def where(self, row: int) -> str:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.name}, {place}"

    def labels(self, name: str, option: str = "") -> Labels:
        """Trimmed text, with '' for a blank and '3' for 3.0."""
        codes, values = self._distinct(self.require(name, option))
        return np.array([*map(as_label, values), ""], dtype=object)[codes]

    def classes(self, name: str, option: str = "") -> Labels:
        """Labels that name groups, where two spellings would split one group in two."""
        labels, spellings = self.labels(name, option), defaultdict(list)
        for label in sorted(set(labels)):
            spellings[folded(unicodedata.normalize("NFKC", label)).rstrip(".,;")].append(label)
        if twins := [" and ".join(same) for same in spellings.values() if len(same) > 1]:
            warn(
                f"{self.name}: column '{name}' has names that differ only in case, spacing or a "
                f"final stop, and they are kept apart: {listing(twins)}."
            )
        return labels

    def is_numeric(self, name: str) -> bool:
        """True once half the values are numbers, so that one typo cannot turn them into classes."""
        codes, values = self._distinct(self.require(name))
        filled = np.array([_text(value).lower() not in MISSING for value in values] + [False])
        numeric = np.array([_looks_numeric(value) for value in values] + [False]) & filled
        return bool(2 * numeric[codes].sum() >= filled[codes].sum())

    def numbers(self, name: str, option: str = "") -> Floats:
        """NaN for a blank. Anything else that is no finite number is an error."""
        column = self.require(name, option)
        series = self.frame[column]
        if pd.api.types.is_numeric_dtype(series.dtype):
            numbers = series.to_numpy(dtype=float, na_value=np.nan)
        elif self._is_plain(series):
            numbers = (
                series.replace("", None).astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
            )
        else:
            codes, values = self._distinct(column)
            mark = self._mark(column, codes, values)
            parsed = [_number(value, mark) for value in values] + [np.nan]
            numbers = np.array([np.inf if x is None else x for x in parsed])[codes]
        if (bad := np.isinf(numbers)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{self.where(row)}: '{series.iloc[row]}' in column '{column}' is not a number. "
                "Correct it or leave it blank. If it is the decimal mark that differs, make the "
                "column consistent and see --decimal."
            )
        return numbers

    def _is_plain(self, series: pd.Series) -> bool:
        """Text that needs no judgement, so that a large table converts in one step."""
        has_points = self.decimal == "." or (self.decimal is None and self.separator == ",")
        is_text = isinstance(series.dtype, pd.StringDtype)
        return has_points and is_text and bool(series.str.fullmatch(f"(?:{PLAIN.pattern})?").all())

    def _distinct(self, column: str) -> tuple[Ints, list[Any]]:
        """Each row's position among the distinct values, with -1 for a null."""
        series = self.frame[column]
        try:
            codes, values = pd.factorize(series)
        except TypeError:  # lists or dicts, as GeoJSON allows
            codes, values = pd.factorize(series.astype(str))
        return codes, values.tolist()

    def _mark(self, column: str, codes: Ints, values: list[Any]) -> str:
        """The column's own values decide, then the rest of the table. 1,234 alone does not."""
        if self.decimal:
            return self.decimal
        texts = [value.strip() if isinstance(value, str) else "" for value in values]
        if not any("," in text for text in texts) and self.separator == ",":
            return "."
        if own := proven_marks(texts):
            return "." if "." in own else ","
        doubtful = next((k for k, t in enumerate(texts) if re.search(r"\d[.,]\d{3}$", t)), None)
        if doubtful is None:
            return "."
        text, elsewhere = texts[doubtful], self._marks_elsewhere
        if "," in text and len(elsewhere) == 1:
            return next(iter(elsewhere))
        if "," not in text and "," not in elsewhere and (elsewhere or self.separator != ";"):
            return "."
        raise InputError(
            f"{self.where(int((codes == doubtful).argmax()))}: '{text}' in column '{column}' may "
            "be a decimal number or have a thousands separator. Say which with --decimal point "
            "or --decimal comma."
        )

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        cells = self.frame.head(_EVIDENCE_ROWS).to_numpy(dtype=object).ravel()
        return proven_marks({cell.strip() for cell in cells if isinstance(cell, str)})


def as_label(value: Any) -> str:
    text = _text(value)
    if text in _BLANK_LABELS:
        return ""
    whole = re.fullmatch(r"(-?[0-9]+)[.,]0{1,2}|(-?[0-9]+)\.0{4,}", text)
    return whole[1] or whole[2] if whole else text


def natural_order(labels: Any) -> list[str]:
    """Distinct labels: numbers by value, then text, in which 'plot 9' precedes 'plot 10'."""

    def key(label: str) -> tuple[Any, ...]:
        number = parse_number(label, ".") if label[-1:].isdigit() else None
        if number is not None:
            return 0, number, label
        parts = re.split(r"([0-9]{1,18})", label.casefold())
        return 1, [int(part) if k % 2 else part for k, part in enumerate(parts)], label

    return sorted(set(labels), key=key)


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).strip().strip("\ufeff\u200b")


def _number(value: Any, mark: str) -> float | None:
    if isinstance(value, int | float):
        return float(value)
    return parse_number(_text(value), mark if isinstance(value, str) else ".")


def _looks_numeric(value: Any) -> bool:
    """Also 12%, $5 and the like: they should be refused as numbers, not listed as classes."""
    text = _text(value).strip("%$\u20ac\u00a3' ")
    return any(parse_number(text, mark) is not None for mark in ".,")


def folded(name: str) -> str:
    """A column name without what people vary: letter case, and spaces for underscores."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name).strip().casefold())
