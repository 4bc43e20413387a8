"""The Bayesian evidence of a NumPyro model, with an honest error bar."""

from evidencecv.comparison import bayes_factor, compare
from evidencecv.cubature.bases import Fourier, Legendre
from evidencecv.cubature.integrate import Integral, integrate
from evidencecv.errors import EvidenceWarning, ModelError
from evidencecv.pipeline import estimate
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.evidence import Evidence
from evidencecv.results.plots import plot_compare
from evidencecv.results.storage import load

__version__ = "0.1.0"

__all__ = [
    "Diagnostics",
    "Evidence",
    "EvidenceWarning",
    "Fourier",
    "Integral",
    "Legendre",
    "ModelError",
    "bayes_factor",
    "compare",
    "estimate",
    "integrate",
    "load",
    "plot_compare",
]
