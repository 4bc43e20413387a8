"""The Bayesian evidence of a NumPyro model, with an honest error bar."""

import sys

from evidencecv import internals  # noqa: F401  (it must be the first to import NumPyro)
from evidencecv.conversion.entry import from_pymc
from evidencecv.cubature.bases import Fourier, Legendre
from evidencecv.cubature.integrate import Integral, integrate
from evidencecv.decisions import comparison
from evidencecv.decisions.accumulation import sequential
from evidencecv.decisions.averaging import average
from evidencecv.decisions.comparison import bayes_factor, compare
from evidencecv.decisions.effects import effects
from evidencecv.decisions.figures import plot_sensitivity, plot_sequential
from evidencecv.decisions.restriction import restrict
from evidencecv.decisions.robustness import sensitivity
from evidencecv.decisions.studies import estimate_many
from evidencecv.errors import EvidenceWarning, ModelError
from evidencecv.pipeline import estimate
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.evidence import Evidence, load
from evidencecv.results.plots import plot_compare
from evidencecv.tracing.plain import from_likelihood

sys.modules[f"{__name__}.comparison"] = comparison  # the name that stored pickles of a Bayes factor use

__version__ = "0.3.0"

__all__ = [
    "Diagnostics",
    "Evidence",
    "EvidenceWarning",
    "Fourier",
    "Integral",
    "Legendre",
    "ModelError",
    "average",
    "bayes_factor",
    "compare",
    "effects",
    "estimate",
    "estimate_many",
    "from_likelihood",
    "from_pymc",
    "integrate",
    "load",
    "plot_compare",
    "plot_sensitivity",
    "plot_sequential",
    "restrict",
    "sensitivity",
    "sequential",
]
