"""Whether the plots are spread over the strata as a sample of equal probabilities would be."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from epse_gis.arrays import Bools
from epse_gis.survey.weighting import Survey

_UNLIKELY = 0.01
_FAR = 1.25  # a stratum has this many times its share of the plots, or this many times too few
_SURELY_HIT = 7  # a stratum that should hold this many draws is empty once in a thousand samples


class Spread(NamedTuple):
    unvisited: Bools  # per stratum: it has no plot, and chance cannot explain that
    is_uneven: bool  # over the other strata


def spread_of(survey: Survey) -> Spread:
    """Against the plots to expect from each unit's own number, since units may differ in rate."""
    frame, placement = survey.frame, survey.placement
    unit = placement.unit[placement.used]
    # A forest pushes its own plots into the outer strata of the map. Cross-fitted ones are fair.
    on_map, found = (
        np.bincount(stratum[placement.used], minlength=len(frame.strata))
        for stratum in (placement.map_stratum, placement.stratum)
    )
    in_unit = np.bincount(unit, minlength=len(frame.units))
    size = _cluster_size(survey)

    def expected(strata: Bools) -> np.ndarray:
        area = frame.area * strata
        return (in_unit / np.maximum(area.sum(axis=1), 1e-300)) @ area / size

    tested = np.ones(len(found), dtype=bool)
    unvisited = (on_map + found == 0) & (expected(tested) >= _SURELY_HIT)
    due, drawn = expected(~unvisited), found / size
    # The floor keeps one plot in a tiny stratum from passing for a design.
    terms = (drawn - due) ** 2 / np.maximum(due, 1)
    freedom = np.minimum(due, 1).sum() - 1
    is_far = (terms > 4) & ((drawn > _FAR * due) | (drawn * _FAR < due))
    is_unlikely = chdtrc(max(freedom, 1), terms.sum()) < _UNLIKELY
    return Spread(unvisited, bool(is_unlikely and is_far.any()))


def _cluster_size(survey: Survey) -> float:
    """The plots of a cluster often share a stratum, and then count as one draw."""
    clusters = survey.selection.clusters
    if clusters is None:
        return 1.0
    sizes = np.unique(clusters[survey.placement.used].astype(str), return_counts=True)[1]
    return float(sizes @ sizes / max(sizes.sum(), 1)) or 1.0
