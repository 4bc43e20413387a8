"""Logistic regression with U(-1, 1) coefficients, and the sonar echoes of Gorman and Sejnowski (1988)."""

from importlib.resources import files

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ._inputs import numeric

__all__ = ["load_data", "model"]


def load_data() -> dict[str, np.ndarray]:
    """Return the arguments of `model`: `X`, (208, 60) band energies, and `y`, 1 for a metal cylinder and 0 for a rock.

    From the UCI Machine Learning Repository, doi:10.24432/C5T01Q, under CC BY 4.0.
    """
    lines = (files(__package__) / "data" / "sonar.csv").read_text(encoding="utf-8").splitlines()
    table = np.loadtxt(lines, delimiter=",", skiprows=1, dtype=str)
    return {"X": table[:, :-1].astype(float), "y": (table[:, -1] == "M").astype(int)}


def model(X: ArrayLike, y: ArrayLike | None = None) -> None:
    """Regress 0/1 labels `y` on `X`, (rows, features), which is used unscaled and needs no column of ones.

    Sites: `intercept` and `coefficients`, all U(-1, 1), and `y`, which is drawn when the labels are left out.
    """
    features = numeric("X", X, 2, "one row for each observation and one column for each feature")
    labels = None if y is None else _labels(y, len(features))
    intercept = numpyro.sample("intercept", dist.Uniform(-1.0, 1.0))
    coefficients = numpyro.sample("coefficients", dist.Uniform(-1.0, 1.0).expand(features.shape[1:]).to_event(1))
    with numpyro.plate("rows", len(features)):
        numpyro.sample("y", dist.Bernoulli(logits=intercept + jnp.dot(features, coefficients)), obs=labels)


def _labels(y: ArrayLike, rows: int) -> np.ndarray:
    labels = numeric("y", y, 1, "one label, 0 or 1, for each row of `X`")
    if len(labels) != rows:
        raise ValueError(f"`y` has {len(labels)} labels but `X` has {rows} rows. Pass one label for each row.")
    if isinstance(labels, np.ndarray) and not np.isin(labels, (0, 1)).all():
        raise ValueError("`y` holds labels other than 0 and 1. Recode them: for -1 and 1, pass `y > 0`.")
    return labels
