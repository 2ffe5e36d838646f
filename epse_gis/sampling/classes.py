"""What the codes of the map stand for."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import ParseError, parse

from epse_gis.outputs.record import RECORD, read_record
from epse_gis.settings.sample_schema import SampleSettings
from epse_gis.stages.inputs import load_legend
from epse_gis.tables.legend import Legend


@dataclass(frozen=True)
class MapClasses:
    """`are_classes` is False where a plot cannot be said to be right or wrong about its stratum.

    That is so without a map, and for a run's ranges of a predicted `response`.
    """

    legend: Legend | None
    are_classes: bool
    response: str | None = None


def read_map_classes(options: SampleSettings) -> MapClasses:
    legend = load_legend(options)
    if options.map is None:
        return MapClasses(legend, options.counts is not None)
    stored = _stored_names(options.map)
    if legend is not None and (stored is None or legend.names != stored.names):
        return MapClasses(legend, True)  # also where it groups a run's ranges into classes
    response = _predicted_response(Path(options.map))
    return MapClasses(legend or stored, response is None, response)


def _predicted_response(path: Path) -> str | None:
    if path.name != "strata.tif" or not (path.parent / RECORD).is_file():
        return None
    model = read_record(path.parent)["model"]
    return model["response"] if model and not model.get("classes") else None


def _stored_names(path: str) -> Legend | None:
    """GDAL's category names, which a run writes beside its map. rasterio cannot read them."""
    try:
        categories = parse(f"{path}.aux.xml").findall("PAMRasterBand/CategoryNames/Category")
    except (OSError, ParseError):
        return None
    names = {str(code): (each.text or "").strip() for code, each in enumerate(categories)}
    names = {code: name for code, name in names.items() if name}
    # A name that is the code of another class would make a label ambiguous.
    is_clear = all(names.get(name, name) == name for name in names.values())
    return Legend(names, {}) if names and is_clear else None
