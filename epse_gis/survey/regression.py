"""Regression estimators, as adjusted plot values whose plain estimate is the one wanted."""

import numpy as np

from epse_gis.arrays import Floats
from epse_gis.errors import InputError
from epse_gis.survey.calibration import Calibration
from epse_gis.survey.variance import centred


def assisted_values(
    calibration: Calibration, values: Floats, predictions: Floats, unit_means: Floats
) -> Floats:
    """Eq. (12): each residual, plus the mean prediction over the pixels of the plot's unit."""
    return values - (predictions - unit_means[calibration.unit])


def greg_values(
    calibration: Calibration, values: Floats, predictors: Floats, unit_means: Floats
) -> Floats:
    """Linear GREG: eq. (12) with a least-squares fit. Slopes are shared, intercepts per cell."""
    cell, weight = calibration.cell, calibration.weight
    root = np.sqrt(weight)[:, None]
    matrix = centred(predictors, cell, weight) * root
    scale = np.linalg.norm(matrix, axis=0)
    scale[scale == 0] = 1
    response = centred(values, cell, weight) * root
    slopes, _, rank, _ = np.linalg.lstsq(matrix / scale, response, rcond=1e-11)
    if len(values) <= rank + cell.max() + 1:
        raise InputError(
            f"The regression estimator has as many parameters as plots ({len(values)}), so it "
            "has no standard error. Use fewer predictors."
        )
    slopes = slopes / scale[:, None]
    return assisted_values(calibration, values, predictors @ slopes, unit_means @ slopes)
