"""The power-series algorithm of Blanc and van der Mei (1996), for quasi-birth-death processes."""

from qjax._power_series.epsilon import accelerate
from qjax._power_series.estimate import Estimate
from qjax._power_series.process import Process
from qjax.psa import formulas
from qjax.psa._expectation import expectation, jacobian, probability
from qjax.psa._series import Series, series

__all__ = [
    "Estimate",
    "Process",
    "Series",
    "accelerate",
    "expectation",
    "formulas",
    "jacobian",
    "probability",
    "series",
]
