"""The quick part of `python -m benchmarks.distributions`."""

import inspect

import numpyro.distributions as dist
import pytest

from benchmarks.distributions import verdict
from benchmarks.zoo.families import ABSTRACT, FAMILIES, REFUSED

QUICK = [
    ("BetaNegativeBinomial", "prior", "bare"),
    ("DiscreteUniform", "prior", "to_event"),
    ("HurdleGamma", "prior", "expanded"),
    ("MultinomialProbs", "prior", "bare"),
    ("Dirichlet", "prior", "masked"),
    ("ZeroInflatedPoisson", "prior", "masked"),
    ("BetaBinomial", "likelihood", "masked"),
    ("HurdleLogNormal", "likelihood", "expanded"),
    ("IntervalCensoredDistribution", "likelihood", "to_event"),
    ("RightCensoredDistribution", "likelihood", "masked"),
]


def test_every_exported_class_is_listed_with_an_instance_of_itself():
    exported = {name for name, own in inspect.getmembers(dist, inspect.isclass) if issubclass(own, dist.Distribution)}
    assert exported == FAMILIES.keys() | ABSTRACT
    assert all(isinstance(make(0.0), getattr(dist, name)) for name, make in FAMILIES.items())


@pytest.mark.parametrize(("name", "role", "form"), QUICK)
@pytest.mark.sweep
def test_a_class_agrees_with_numpyro(name, role, form):
    assert verdict(name, role, form) == "agrees"


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_a_prior_with_no_evidence_is_refused_by_name(name):
    assert verdict(name, "prior", "masked") == "refused"
