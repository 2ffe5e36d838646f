"""Where people keep the copies of a sample: in our files, renamed ones, and further sheets."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from epse_gis.errors import InputError, collect_warnings
from epse_gis.settings.schema import Conventions
from epse_gis.tables.reading import Reading, layers_of, read_table
from epse_gis.tables.table import Table

COPIES = ("sample.gpkg", "sample.csv", "sample.xlsx")


class Place(NamedTuple):
    """`layer` is set only where the file has several layers or sheets."""

    path: Path
    layer: str | None = None

    def __str__(self) -> str:
        return f"{self.path}" + f" ('{self.layer}')" * bool(self.layer)

    @property
    def option(self) -> str:
        return f"--plots {self.path}" + f' --plots-layer "{self.layer}"' * bool(self.layer)

    def read(self, options: Conventions) -> Table:
        how = replace(Reading.of("plots", vars(options)), layer=self.layer)
        return read_table(str(self.path), how)


def copies_in(folder: Path, options: Conventions) -> list[Place]:
    """Ours come first, even where they cannot be read. Then those such as 'sample (1).csv'."""
    ours = [folder / name for name in COPIES if (folder / name).is_file()]
    suffixes = {Path(name).suffix for name in COPIES}
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    renamed = [
        path
        for path in files
        if "sample" in path.stem.lower() and path.suffix.lower() in suffixes
        if not any(map(path.samefile, ours))
    ]
    return [
        *(place for path in ours for place in copies_within(path, options) or [Place(path)]),
        *(place for path in renamed for place in copies_within(path, options)),
    ]


def copies_within(path: Path, options: Conventions) -> list[Place]:
    """The tables of a file that have a sample's ids and weights."""
    layers, found = layers_of(path), []
    for place in [Place(path, name) for name in layers] if len(layers) > 1 else [Place(path)]:
        with collect_warnings(), suppress(InputError):
            if all(map(place.read(options).find, ("id", "design_weight"))):
                found.append(place)
    return found
