"""Plots of a fitted estimator and of any predictions. Each draws on `ax` or a new figure."""

from ._report.figures import calibration, cv_loss, predictions, weights

__all__ = ["calibration", "cv_loss", "predictions", "weights"]
