"""Plots of model files. Each function takes Matplotlib axes, or makes some, and returns them."""

from qjax.plot._elasticities import elasticities
from qjax.plot._fit import fit
from qjax.plot._models import covariance, load_curve, sweep

__all__ = ["covariance", "elasticities", "fit", "load_curve", "sweep"]
