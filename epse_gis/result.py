"""What a run returns."""

from epse_gis.estimation.results import ResultTables
from epse_gis.outputs.display import as_html, as_text


class Result(ResultTables):
    """The tables of a run, with the columns of the CSV files of the same names.

    `error_matrix`, `accuracy` and `class_areas` are None without a reference or a map of classes.
    `breaks` and `coefficients` are empty without a model, or without a GLM. `folder` is where the
    files went, if anywhere.
    `source` says which FIA evaluations, land and trees the figures cover, and what `where` kept.
    """

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
