"""An option that is given twice: both count where that has a clear meaning, or else the last."""

from collections.abc import Mapping
from typing import Any

from epse_gis.settings.sample_schema import SAMPLE_OPTIONS
from epse_gis.settings.schema import OPTIONS, flag
from epse_gis.settings.values import entries, one_by_one, warn_of_repeat

_REMEDIES = {
    "map": 'Mosaic tiles with a pattern, as in --map "tiles/*.tif".',
    "evalid": "List the states' evaluations with commas, as in --evalid 102301,442301.",
    "plots": "Join the tables into one first.",
    "units": "Merge the layers into one first.",
}


def merged(name: str, earlier: Any, later: Any) -> Any:
    """The one value that stands for two. All three are as the user would write them."""
    option = OPTIONS.get(name) or SAMPLE_OPTIONS.get(name)
    if name == "coefficients" or (option and option.kind == "repeat"):
        return [*entries(earlier), *entries(later)]
    if _mean_the_same(name, earlier, later):
        return later
    if name == "boundary":
        return [*one_by_one(earlier), *one_by_one(later)]
    if name == "valid":
        return f"({earlier}) & ({later})"  # unlike 'and', this refuses a side that compares nothing
    warn_of_repeat(flag(name), _REMEDIES.get(name))
    return later


def one_of_each(options: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the keys that spell one option in two ways, as plots_crs and plots-crs do."""
    spellings: dict[str, str] = {}
    found: dict[str, Any] = {}
    for key, value in options.items():
        name = key.replace("-", "_")
        first = spellings.setdefault(name, key)
        if found.get(first) is None:
            found[first] = value
        elif value is not None:
            found[first] = merged(name, found[first], value)
    return found


def _mean_the_same(name: str, one: Any, other: Any) -> bool:
    try:
        if name in OPTIONS:
            one, other = map(OPTIONS[name].parse, (one, other))
        return one is other or bool(one == other)
    except ValueError:  # one is not valid, or they are tables
        return False
