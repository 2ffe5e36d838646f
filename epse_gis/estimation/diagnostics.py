"""Say what was done to the sample, and where it does not look as the formulas assume."""

from collections import Counter

import numpy as np
from scipy.special import chdtrc

from epse_gis.errors import collect_warnings, counted, listing, warn
from epse_gis.estimation.frame import USED
from epse_gis.estimation.weighting import Survey, Weighting

UNEVEN_SAMPLE = "The plots are not spread over the strata in proportion to area."
_UNLIKELY = 0.01
_LARGE_SAMPLING_FRACTION = 0.05


def review_weighting(survey: Survey, weighting: Weighting) -> None:
    _report_unused_plots(survey)
    _report_small_units(survey, weighting)
    _report_merges(survey, weighting)
    if survey.design.take(weighting.rows).is_simple:
        _report_uneven_sample(survey, weighting)
    elif survey.design.clusters is not None:
        _report_clusters(survey, weighting)


def review_reweighting(survey: Survey, whole: Weighting, part: Weighting, variable: str) -> None:
    """Leaving out a variable's blanks can force merges that strata.csv does not show."""
    if (whole.host == part.host).all() and (whole.merged_into == part.merged_into).all():
        return
    with collect_warnings() as messages:
        _report_small_units(survey, part)
        _report_merges(survey, part)
    for message in messages:
        warn(f"For '{variable}', without its blanks: {message}")


def _report_unused_plots(survey: Survey) -> None:
    status = survey.placement.status
    if unused := Counter(status[status != USED]):
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in unused.most_common())
        warn(f"{unused.total():,} of {counted(len(status), 'plot')} are not used: {reasons}.")


def _report_small_units(survey: Survey, weighting: Weighting) -> None:
    names, area = survey.frame.units, survey.frame.area.sum(axis=1)
    if empty := [name for name, size in zip(names, area, strict=True) if size == 0]:
        warn(f"These units hold no pixel centre, so they have no area: {listing(empty)}.")
    guests = [u for u, host in enumerate(weighting.host) if host not in (u, -1)]
    if guests:
        moves = [f"{names[u]} into {names[weighting.host[u]]}" for u in guests]
        warn(
            "Units with fewer than two plots have no estimate of their own. For the regional "
            f"total they are merged into others ({area[guests].sum() / area.sum():.1%} of the "
            f"area), so the units do not add up to it: {listing(moves)}."
        )


def _report_merges(survey: Survey, weighting: Weighting) -> None:
    frame = survey.frame
    moved = (weighting.merged_into != np.arange(len(frame.strata))) & (frame.area > 0)
    if frame.gap is not None:
        gaps = frame.area[:, frame.gap] / frame.area.sum()
        message = f"{gaps.sum():.2%} of the area has no imagery. It is a stratum of its own"
        if (affected := gaps[moved[:, frame.gap]].sum()) > 0:
            message += (
                f", but for {affected:.2%} of the area it has too few plots and is merged with "
                "the largest stratum, which it is assumed to resemble"
            )
        warn(f"{message}.")
        moved[:, frame.gap] = False
    if moved.any():
        merges = [
            f"{frame.strata[h]} into {frame.strata[weighting.merged_into[u, h]]}"
            + (f" in {frame.units[u]}" if frame.has_units else "")
            for u, h in np.argwhere(moved).tolist()
        ]
        warn(
            f"Strata with fewer than {survey.min_plots} plots (--min-plots) are merged with a "
            f"neighbour, on {frame.area[moved].sum() / frame.area.sum():.1%} of the area: "
            f"{listing(merges)}."
        )


def _report_uneven_sample(survey: Survey, weighting: Weighting) -> None:
    # The plain weight over the calibrated one is a cell's plots over the plots expected there.
    excess = weighting.plain.weight / weighting.stratified.weight
    statistic = ((excess - 1) ** 2 / excess).sum()
    freedom = weighting.stratified.cell.max() + 1 - len(weighting.units)
    if freedom and chdtrc(freedom, statistic) < _UNLIKELY:
        warn(
            f"{UNEVEN_SAMPLE} Check that they "
            "cover the whole region, that the region holds no background fill, and whether they "
            "need --weight. If the sample was allocated by an existing map's classes, this is "
            "expected: 'ps' with --variance paper then holds, but 'ht' and RE do not."
        )
    fraction = len(weighting.rows) / survey.frame.pixels.sum()
    if survey.variance == "paper" and _LARGE_SAMPLING_FRACTION < fraction <= 1:
        warn(
            f"There is a plot for every {1 / fraction:.1f} pixels, so the factor 1 - n/N lowers "
            "the "
            "standard errors. That is right only if a plot measures its whole pixel; if not, use "
            "--variance fia."
        )


def _report_clusters(survey: Survey, weighting: Weighting) -> None:
    calibration = weighting.stratified
    sampling = survey.design.take(weighting.rows)
    assert sampling.clusters is not None
    strata = sampling.clusters if sampling.design_strata is None else sampling.design_strata
    clusters = len(set(zip(strata, sampling.clusters, strict=True)))
    if calibration.draws.of_plot.max() + 1 > clusters:
        warn(
            "Some clusters straddle units. Their parts count as independent clusters, so the "
            "regional standard error may be a little low."
        )
    pairs = np.unique(np.c_[calibration.cell, calibration.draws.of_plot], axis=0)
    if (np.bincount(pairs[:, 0]) < 2).any():
        warn(
            "All plots of some stratum belong to one cluster, so that stratum adds nothing to the "
            "standard errors. Raise --min-plots above the size of a cluster."
        )
