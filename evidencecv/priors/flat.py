"""Word the refusal of a flat prior, which leaves the evidence undefined unless other sites put a density on it."""

from __future__ import annotations

from typing import Any

from numpyro.distributions import constraints

_BY_SUPPORT = (
    (constraints.real, "dist.Normal(0, 10)"),
    (constraints.positive, "dist.HalfNormal(10)"),
    (constraints.nonnegative, "dist.HalfNormal(10)"),
    (constraints.simplex, "dist.Dirichlet"),
    (constraints.corr_cholesky, "dist.LKJCholesky"),
    (constraints.corr_matrix, "dist.LKJ"),
    (constraints.positive_definite, "dist.Wishart"),
)


def proper_prior_for(support: Any) -> str:
    """Return the code of a proper prior that has this support, for an error message."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if known := next((code for own, code in _BY_SUPPORT if support is own), None):
        return known
    match [end for end in ("lower", "upper") if hasattr(support, f"{end}_bound")]:
        case [_, _]:
            return "dist.Uniform between its bounds"
        case [end]:
            return f"dist.TruncatedNormal with its {end} bound"
    transform = "OrderedTransform()" if support is constraints.ordered_vector else "biject_to(support)"
    return f"dist.TransformedDistribution(dist.Normal(0, 3).expand(shape), dist.transforms.{transform})"


def refusal(name: str, proper_prior: str, reason: str = "") -> str:
    """Return the message for a flat site whose prior has no finite integral."""
    return (
        f"site '{name}' has an improper prior (ImproperUniform, or masked out), so the evidence is undefined{reason}. "
        f"Give it a proper prior, such as {proper_prior}. If other sites or factors make up its prior, name them all "
        "in `priors=`."
    )
