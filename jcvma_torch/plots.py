"""Plots of a fitted estimator, of its intervals and of any predictions."""

from ._report.figures import calibration, cv_loss, predictions, weights
from ._report.intervals import coefficients

__all__ = ["calibration", "coefficients", "cv_loss", "predictions", "weights"]
