"""The plots that the options name, how they were drawn, and what to estimate on them."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from epse_gis.errors import PlotWarning, warn, warnings_of
from epse_gis.estimation.measures import Measure, collect_measures
from epse_gis.model.formula import Formula, spelled_out
from epse_gis.plots.independence import check_groups
from epse_gis.plots.inventory import Asked, Inventory
from epse_gis.plots.kinds import kind_named, open_inventory
from epse_gis.raster.gdal.access import gdal_settings
from epse_gis.settings.schema import EstimateOptions, Settings
from epse_gis.stages.imagery import predictor_bands
from epse_gis.survey.selection import Selection
from epse_gis.tables.legend import Legend, read_legend
from epse_gis.tables.reading import table_of


class Study(NamedTuple):
    """The plots, and what is wanted of them."""

    inventory: Inventory
    selection: Selection
    measures: list[Measure]
    legend: Legend | None
    request: EstimateOptions
    class_column: str | None = None  # the model's response, where that holds classes


@warnings_of(PlotWarning)
def plan_study(
    settings: Settings,
    inventory: Inventory,
    selection: Selection,
    legend: Legend | None,
    modelled: str | None = None,
) -> Study:
    """The reference classes, and those of a model, take their names in the legend."""
    if legend is not None:
        inventory = copy.copy(inventory)
        for name in filter(None, {settings.reference, modelled}):
            inventory.table = legend.applied(inventory.table, name)
    measures = requested_measures(settings, inventory, modelled)
    # With counts, a column named map_class holds the classes whose accuracy is wanted.
    is_open = settings.reference and not settings.map_class and not (settings.map or settings.model)
    if is_open and (column := inventory.table.find("map_class")):
        warn(f"The accuracy is that of the classes in column '{column}', not of the strata.")
        settings = replace(settings, map_class=column)
    return Study(inventory, selection, measures, legend, settings, modelled)


def with_defaults(settings: Settings) -> Settings:
    """Those that depend on the kind of inventory."""
    defaults: dict[str, Any] = {"area_unit": "ha", "variance": "paper"}
    defaults |= kind_named(vars(settings)).defaults
    return replace(settings, **{name: getattr(settings, name) or v for name, v in defaults.items()})


def with_all_bands(settings: Settings, but: Collection[str] = ()) -> Settings:
    """The formula with its '.' spelled out, which is also how the record keeps it."""

    def bands() -> list[str]:
        with gdal_settings():
            return [name for name in predictor_bands(settings) if name not in but]

    return replace(settings, model=settings.model and spelled_out(settings.model, bands))


def with_default_variable(settings: Settings) -> Settings:
    """The model's response, or else the inventory's usual variable."""
    names = kind_named(vars(settings)).default_variables(settings.ratio)
    if settings.model:
        name = Formula.parse(settings.model).response
        names = (f"`{name}`" if "," in name else name,)
    return replace(settings, estimate=settings.estimate or names)


def load_legend(options: EstimateOptions) -> Legend | None:
    return None if options.classes is None else read_legend(table_of(options, "classes"))


@warnings_of(PlotWarning)
def load_inventory(settings: Settings) -> Inventory:
    areas = filter(None, [settings.stratum, settings.design_stratum, settings.unit_field])
    classes = filter(None, [settings.reference, settings.map_class])
    asked = Asked(
        variables=(*settings.estimate, *settings.ratio, *classes),
        by=settings.by,
        areas=(*areas,),
        needs_places=bool(settings.raster or settings.map),
        response=(settings.model or "").partition("~")[0].strip(),
        has_counts=settings.counts is not None,
    )
    return open_inventory(settings, asked)


@warnings_of(PlotWarning)
def plot_selection(inventory: Inventory) -> Selection:
    table, options = inventory.table, inventory.options
    weight, strata, cluster = options.weight, options.design_stratum, options.cluster
    return Selection(
        table.name,
        inventory.ids,
        table.numbers(weight, "--weight") if weight else None,
        table.classes(strata, "--design-stratum") if strata else None,
        table.classes(cluster, "--cluster") if cluster else None,
    )


def requested_measures(
    options: EstimateOptions, inventory: Inventory, modelled: str | None = None
) -> list[Measure]:
    if options.reference:
        inventory.table.require(options.reference, "--reference")
    classed = dict.fromkeys(filter(None, [options.reference, modelled]))
    names = [name for name in options.estimate if name.strip("`") not in classed]
    names += [f"C({column})" for column in classed]
    measures = collect_measures(inventory, names, options.ratio, options.by)
    check_groups(options.by)
    return measures
