"""Optimization by gradient, with bounds, simplices and constraints; fits and sweeps."""

from qjax._descent import Result, Simplex, Terms, maximize, minimize
from qjax.optimize._fit import fit
from qjax.optimize._fit.result import Fit
from qjax.optimize._optimum import Constraint, Optimum, run
from qjax.optimize._sensitivity import Sensitivity, sensitivity
from qjax.optimize._sweep import sweep
from qjax.optimize._sweep.result import Sweep

__all__ = [
    "Constraint",
    "Fit",
    "Optimum",
    "Result",
    "Sensitivity",
    "Simplex",
    "Sweep",
    "Terms",
    "fit",
    "maximize",
    "minimize",
    "run",
    "sensitivity",
    "sweep",
]
