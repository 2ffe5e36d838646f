"""Guesses from the plots of a finished run."""

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epse_gis.arrays import Floats, Ints, Labels
from epse_gis.errors import InputError, collect_warnings, listing, warn
from epse_gis.outputs.record import RECORD, read_record, recorded_location
from epse_gis.outputs.tables import read_written
from epse_gis.plots.inventory import Inventory
from epse_gis.plots.kinds import kind_named
from epse_gis.sampling.cells import WHOLE, Cells
from epse_gis.sampling.guesses import Guesses, Spread
from epse_gis.settings.loading import parse_options
from epse_gis.settings.sample_schema import POPULATION_OPTIONS, SampleSettings
from epse_gis.settings.schema import PlotOptions, Settings
from epse_gis.stages.inputs import load_inventory
from epse_gis.survey.frame import USED
from epse_gis.tables.counts import positions
from epse_gis.tables.legend import Legend
from epse_gis.tables.table import natural_order

_REGION_OPTIONS = ("boundary", "boundary_layer", "units", "units_layer", "unit_field")


@dataclass(frozen=True)
class EarlierRun:
    """Arrays have an entry for each plot that the run used."""

    folder: Path
    record: dict[str, Any]
    strata: Labels
    weights: Floats
    variables: dict[str, Floats]
    reference: Labels | None

    def population(self) -> dict[str, Any]:
        """The options for drawing from the run's own strata and region."""
        stored = self.record["settings"]
        if self.record["map"] is None:
            return {"counts": str(self.folder / "strata.csv")}
        names = (*POPULATION_OPTIONS, "classes") if stored["map"] else _REGION_OPTIONS
        options = {name: self._setting(name) for name in names}
        if lost := [name for name, value in options.items() if str(value).startswith("<")]:
            raise InputError(
                f"The run in {self.folder} had its {lost[0]} in memory. Give --map and --{lost[0]}."
            )
        options = parse_options(options, Path(), str(self.folder / RECORD))
        return {"map": str(self.folder / "strata.tif")} | options

    def _setting(self, name: str) -> Any:
        """A file may have moved together with the run."""
        value = self.record["settings"].get(name)
        for entry in self.record["inputs"]:
            moved = self.folder / entry.get("relative_path", entry["path"])
            if entry["path"] == value and moved.exists():
                return str(moved.resolve())
        return value

    def guesses(self, cells: Cells, options: SampleSettings) -> Guesses:
        """Each stratum gets one more plot, an average one, so that none seems free of variation."""
        of_plot: Ints = np.zeros(len(self.strata), dtype=np.int64)
        if cells.frame.strata != [WHOLE]:
            self._check_strata(cells, options)
            of_plot = positions(cells.frame.strata, self.strata)
        size, guesses = len(cells.frame.strata), Guesses()
        for name, values in self.variables.items():
            known = (of_plot >= 0) & ~np.isnan(values)
            mean, sd = _spread(values[known], self.weights[known], of_plot[known], size)
            guesses.variables[name] = Spread(mean[cells.stratum], sd[cells.stratum])
        if self.reference is not None:
            labels, known = cells.named(self.reference), (of_plot >= 0) & (self.reference != "")
            names = list(dict.fromkeys([*cells.classes, *natural_order(labels[known])]))
            plots = np.bincount(of_plot[known], minlength=size)
            for name in names:
                is_so = (labels[known] == name) * 1.0
                share = _spread(is_so, self.weights[known], of_plot[known], size).mean
                guesses.truth[name] = ((plots * share + 1 / len(names)) / (plots + 1))[
                    cells.stratum
                ]
        return guesses

    def _check_strata(self, cells: Cells, options: SampleSettings) -> None:
        known = self.record["frame"]["strata"]
        if (foreign := ~np.isin(cells.codes, known) & cells.is_mapped).any():
            raise InputError(
                f"The run in {self.folder} has no stratum {cells.listed(foreign)}: its strata are "
                f"{listing(known)}. Draw from the run's own map, or give guesses with --expected."
            )
        own = Path(self._setting("map") or self.folder / "strata.tif")
        if options.map and Path(options.map).resolve() != own.resolve():
            warn(
                f"The run in {self.folder} did not use {options.map}. The plan holds only if a "
                "code means the same in both. If not, give guesses with --expected."
            )


def read_run(options: SampleSettings) -> EarlierRun:
    folder = Path(str(options.from_run))
    record = read_record(folder)
    try:
        return _read(folder, record, options)
    except (KeyError, TypeError, IndexError, AttributeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"The run in {folder} is damaged. Restore it, or repeat it.") from None


def _read(folder: Path, record: dict[str, Any], options: SampleSettings) -> EarlierRun:
    stored, model = record["settings"], record["model"] or {}
    weights = read_written(folder / "weights.csv")
    used = (weights["status"] == USED).to_numpy()
    names = options.estimate or stored["estimate"]
    inventory = _plots(folder, record, weights, names)
    table = inventory.table
    classed = [stored["reference"], model["response"] if model.get("classes") else None]
    variables = {}
    for name in names:
        forced = re.fullmatch(r"C\((.+)\)", name)
        if forced or name in classed or (table.find(name) and not table.is_numeric(name)):
            classed.append(forced[1] if forced else name)
        elif options.estimate and not inventory.has(name) and not options.target_error:
            continue  # a new variable, of which the run knows nothing
        else:
            with collect_warnings():  # the run has given them
                variables[name] = inventory.response(name)[used]
    reference = None
    if column := next(filter(None, classed), None):
        reference = table.labels(column)[used]
        reference = Legend(**record["classes"]).named(reference) if record["classes"] else reference
    strata = weights["stratum"].to_numpy(dtype=object)[used]
    prior = weights["weight"][used].to_numpy(dtype=float)
    return EarlierRun(folder, record, strata, prior, variables, reference)


def _plots(folder: Path, record: dict[str, Any], weights: pd.DataFrame, names: Any) -> Inventory:
    stored = {f.name: record["settings"].get(f.name) for f in fields(PlotOptions)}
    source = kind_named(stored).option
    try:
        stored[source] = recorded_location(folder, record, source)
    except InputError:
        raise InputError(
            f"--from-run reads the plots of the run in {folder} again, and their file is not "
            "there. Put it back, or give guesses with --expected."
        ) from None
    settings = Settings(
        **parse_options(stored, Path(), str(folder / RECORD)), estimate=tuple(names)
    )
    ids, used = weights["id"].to_numpy(dtype=object), (weights["status"] == USED).to_numpy()
    with collect_warnings():
        return load_inventory(settings).aligned(ids, used, by_row=stored["id"] is None)


def _spread(values: Floats, weights: Floats, stratum: Ints, size: int) -> Spread:
    """A stratum without plots gets the mean and the deviation of all the plots."""
    if len(values) < 2:
        raise InputError("--from-run has fewer than two plots with values in these strata.")
    plots = np.bincount(stratum, minlength=size)
    share = weights / np.bincount(stratum, weights)[stratum]
    overall = np.average(values, weights=weights)
    mean = np.where(plots, np.bincount(stratum, share * values, size), overall)
    squares = plots * np.bincount(stratum, share * (values - mean[stratum]) ** 2, size)
    pooled = squares.sum() / max(len(values) - np.count_nonzero(plots), 1)
    everywhere = np.average((values - overall) ** 2, weights=weights)
    variance = np.where(plots, (squares + pooled) / np.maximum(plots, 1), everywhere)
    return Spread(mean, np.sqrt(variance))
