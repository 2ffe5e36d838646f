"""What the figures of a run cover, in words: states, years, land and trees."""

from collections.abc import Collection, Mapping, Sequence

from epse_gis.errors import listing
from epse_gis.plots.fia.catalogue import COMPONENTS, LANDS, MATRIX, Definition
from epse_gis.plots.fia.evaluation import Evaluation
from epse_gis.plots.measurement import Glossary
from epse_gis.settings.schema import PlotOptions

_QUANTITIES = {
    "trees": "number of trees",
    "seedlings": "number of seedlings",
    "volume": "net volume",
    "biomass": "aboveground dry biomass",
    "carbon": "aboveground carbon",
    "sawlog_board_feet": "sawlog volume",
    "forest": "area of plots with forest",
}
_COLUMNS = {
    "SPCD": "species",
    "SPGRPCD": "species group",
    "FORTYPCD": "forest type",
    "TYPGRPCD": "forest type group",
    "OWNGRPCD": "owner group",
    "OWNCD": "owner",
    "STDSZCD": "stand size",
    "STATECD": "state",
    "COUNTYCD": "county",
}


def evaluations_named(evaluations: Sequence[Evaluation]) -> str:
    if evaluations[0].evalid is None:
        return f"plots {evaluations[0]}".strip()
    return f"evaluation{'s' * (len(evaluations) > 1)} {listing(evaluations, 60)}"


def coverage(options: PlotOptions, variables: Collection[Definition]) -> str:
    land, trees = LANDS[options.land], options.trees.replace("-", " ")
    size = "1 inch" if options.saplings else "5 inches"
    visits = {"either": "either visit", "both": "both visits"}[options.change_land]
    phrases = {
        "TREE": f"{trees} trees on {land}",
        "SEEDLING": f"seedlings on {land}",
        COMPONENTS: f"change in {trees} trees from {size}, on what was {land} at {visits}",
        MATRIX: f"remeasured {land}",
    }
    sources = {each.source for each in variables}
    return "; ".join(phrase for source, phrase in phrases.items() if source in sources) or land


def methods(evaluations: Sequence[Evaluation], covered: str, *, is_change: bool) -> str:
    missed = "Land not sampled at both visits was" if is_change else "Nonsampled conditions were"
    return (
        f"The data were the {evaluations_named(evaluations)} of the FIA database, and the "
        f"estimates cover {covered}. {missed} compensated for within each stratum."
    )


def glossary(options: PlotOptions, variables: Mapping[str, Definition]) -> Glossary:
    titles, units = {}, {}
    for name, found in variables.items():
        key = title = name.casefold()
        if found.source == COMPONENTS:
            title = key.replace(f"{found.measure}_", f"{found.measure} of ")
        titles[key] = _QUANTITIES.get(title, title).replace("_", " ")
        units[key] = found.measurement(str(options.area_unit), options.land).mean
    return Glossary(titles, _COLUMNS, units)
