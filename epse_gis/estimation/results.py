"""All that a run has found, before it is shown or written."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from epse_gis.plots.measurement import Glossary


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResultTables:
    estimates: pd.DataFrame
    strata: pd.DataFrame
    weights: pd.DataFrame
    error_matrix: pd.DataFrame | None = None
    accuracy: pd.DataFrame | None = None
    breaks: tuple[float, ...] = ()
    coefficients: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    area_unit: str = "ha"
    level: float = 0.95
    folder: Path | None = None
    source: str = ""
    class_areas: pd.DataFrame | None = None
    _glossary: Glossary = field(default_factory=Glossary)
