"""The copies of a sample that people label: the GeoPackage, the CSV, and Excel's workbook."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from epse_gis.arrays import Bools, Ints, Labels
from epse_gis.errors import listing
from epse_gis.plots.identity import plot_ids, rows_of_ids
from epse_gis.sampling.record import DESIGN_COLUMNS, REFERENCE, SampleRecord
from epse_gis.settings.schema import Conventions
from epse_gis.tables.legend import Legend
from epse_gis.tables.numbers import parse_number
from epse_gis.tables.reading import Reading, read_table
from epse_gis.tables.table import Table, folded

COPIES = ("sample.gpkg", "sample.csv", "sample.xlsx")
_ADDED_BY_QGIS = ("fid", "geom", "geometry", "wkt", "wkt_geom")


@dataclass(frozen=True)
class Copy:
    """Arrays follow the ids of the record. `rows` is -1 for a plot that the table has lost."""

    path: Path
    table: Table
    record: SampleRecord
    rows: Ints

    def entries(self, column: str) -> Labels:
        """Spelled so that 12,5 equals 12.5, and a class's code equals its name."""
        if self.table.find(column) is None:
            return np.full(len(self.rows), "", dtype=object)
        labels = self.table.labels(column)
        if folded(column) == REFERENCE:
            labels = Legend(self.record.names, {}).named(labels)
        plain = {label: _plain(label) for label in set(labels)}
        return np.array([*map(plain.get, labels), ""], dtype=object)[self.rows]

    def moved(self) -> Bools:
        """Plots whose x or y is no longer that of the draw."""
        drawn = {"x": self.record.x, "y": self.record.y}
        off = [
            np.abs(self.table.numbers(axis, f"--{axis}")[self.rows] - np.array(drawn[axis]))
            for axis in drawn
            if self.table.find(axis)
        ]
        return ~(np.array(off) < self.record.pixel_side / 2).all(axis=0) & (self.rows >= 0)


def copies_in(folder: Path) -> list[Path]:
    return [folder / name for name in COPIES if (folder / name).is_file()]


def read_plots(path: Path, options: Conventions) -> Table:
    return read_table(str(path), Reading.of("plots", vars(options)))


def read_copy(path: Path, record: SampleRecord, options: Conventions) -> Copy:
    table = read_plots(path, options)
    ids = np.arange(1, len(record.x) + 1).astype(str).astype(object)
    return Copy(path, table, record, rows_of_ids(plot_ids(table, table.require("id")), ids))


def entered_columns(table: Table) -> list[str]:
    """All but those that the draw filled in."""
    return [c for c in table.columns if folded(c) not in (*DESIGN_COLUMNS, *_ADDED_BY_QGIS)]


def column_of(variable: str) -> str:
    """The column of an entry of --estimate."""
    return re.sub(r"^C\((.+)\)$", r"\1", variable).strip("`")


def plots_named(which: Bools) -> str:
    return f"plot {listing(np.flatnonzero(which) + 1)}"


def _plain(label: str) -> str:
    number = parse_number(label.replace(",", "."), ".")
    return label.casefold() if number is None or np.isnan(number) else f"{number:.9g}"
