"""After a run's scan: is this still the map and the region that its sample was drawn from?"""

import numpy as np

from epse_gis.errors import warn
from epse_gis.sampling.copies import plots_named
from epse_gis.sampling.labels import Labelled
from epse_gis.sampling.project import written_options
from epse_gis.settings.sample_schema import POPULATION_OPTIONS
from epse_gis.settings.schema import Settings
from epse_gis.survey.frame import NOWHERE, SQUARE_METRES, Frame, Placement

_AREA_MARGIN = 1.05  # another grid, or an official area, differs by less


def check_population(
    sample: Labelled, options: Settings, frame: Frame, placement: Placement
) -> None:
    """Another map may be assessed with the sample, but only within the region that was sampled."""
    record = sample.copy.record
    now = written_options(options, POPULATION_OPTIONS, sample.folder)
    if "map" in now and now["map"] == record.population.get("map"):
        is_same_region = all(now.get(k) == record.population.get(k) for k in POPULATION_OPTIONS)
        if evidence := _change(sample, frame, placement, is_same_region):
            warn(
                f"{options.map} has changed since the sample was drawn: {evidence}. If it was "
                "corrected at the plots, its accuracy is too high, and land that was added has no "
                "plots. Restore the map, or draw a new sample."
            )
            return
    if frame.area_unit in SQUARE_METRES:
        scale = SQUARE_METRES[record.population["area_unit"]] / SQUARE_METRES[frame.area_unit]
        area, sampled = frame.area.sum(), sum(record.design_weight) * scale
        if area > _AREA_MARGIN * sampled:
            warn(
                f"The region is {area / sampled - 1:.0%} larger than the one that the sample was "
                "drawn from, and no plot stands for the rest. Clip it with --boundary."
            )


def _change(sample: Labelled, frame: Frame, placement: Placement, is_same_region: bool) -> str:
    copy, record = sample.copy, sample.copy.record
    stratum = placement.map_stratum[copy.rows]
    is_mapped = (copy.rows >= 0) & ~copy.moved() & (stratum != NOWHERE) & (stratum != frame.gap)
    drawn = np.array([record.cells[cell][1] for cell in record.cell], dtype=object)
    if (changed := is_mapped & (np.array(frame.strata, dtype=object)[stratum] != drawn)).any():
        return f"{plots_named(changed)} lay in another class"
    pixels = {
        (frame.units[unit], frame.strata[h]): frame.pixels[unit, h]
        for unit, h in zip(*np.nonzero(frame.pixels), strict=True)
    }
    if is_same_region and pixels != {(unit, code): size for unit, code, size in record.cells}:
        return "its classes have other numbers of pixels"
    return ""
