"""The jobs, as Python functions."""

import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from epse_gis.commands.estimate import estimate_from_folder
from epse_gis.commands.run import run_job
from epse_gis.commands.sample import sample_job
from epse_gis.errors import collect_warnings
from epse_gis.result import Result
from epse_gis.sampling.labels import with_labelled_copy
from epse_gis.sampling.result import Sample
from epse_gis.settings.loading import load_sample_settings, load_settings

T = TypeVar("T")


def run(project: str | os.PathLike[str] | None = None, **options: Any) -> Result:
    """Classify, count and estimate, as `epse run` does.

    `project` is a TOML file. The options are those of the command, with underscores for hyphens,
    and override the file. Nothing is written without `out`. Bad input raises `InputError`; each
    of `result.warnings` is also issued as an `EpseWarning`.
    """

    def job() -> Result:
        settings, drawn = with_labelled_copy(load_settings(project, options), options, project)
        return run_job(settings, sample=drawn)

    return _issuing_warnings(job)


def estimate(folder: str | os.PathLike[str], **options: Any) -> Result:
    """New variables, ratios or groups from a finished run, as `epse estimate` does.

    Reads no pixel and changes no weight. The plots are read again from where the run found them,
    or from `plots`, and matched by id.
    """
    return _issuing_warnings(lambda: estimate_from_folder(folder, options))


def sample(project: str | os.PathLike[str] | None = None, **options: Any) -> Sample:
    """Plan and draw a sample, as `epse sample` does.

    The options are those of the command, with underscores for hyphens. The result has the tables
    `allocation`, `precision` and `plots`. Nothing is written without `out`.
    """
    return _issuing_warnings(lambda: sample_job(load_sample_settings(project, options)))


def _issuing_warnings(job: Callable[[], T]) -> T:
    with collect_warnings() as notes:
        result = job()
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return result
