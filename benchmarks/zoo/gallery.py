"""Ten models as users write them, in the manner of textbooks and NumPyro's examples, on simulated data."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy.special import expit

from . import gallery_truths as truths
from .case import Case, collector

GALLERY: list[Case] = []
case = collector("gallery", GALLERY)

# NumPy never changes RandomState's stream, which the stored truths rely on.
_rng = np.random.RandomState(5)


@case(truths.batting, at_bats=np.full(18, 45), hits=_rng.binomial(45, _rng.beta(27, 73, 18)))
def batting_averages(at_bats, hits=None):
    league = sample("league", dist.Uniform(0, 1))
    pooling = sample("pooling", dist.Pareto(1, 1.5))
    with plate("players", len(at_bats)):
        skill = sample("skill", dist.Beta(league * pooling, (1 - league) * pooling))
        sample("hits", dist.Binomial(at_bats, skill), obs=hits)


_APPLIED = _rng.randint(60, 600, 12)


@case(
    lambda **_: truths.STORED["admissions"][0],
    truth_error=truths.STORED["admissions"][1],
    department=np.repeat(np.arange(6), 2),
    group=np.tile([-0.5, 0.5], 6),
    applied=_APPLIED,
    admitted=_rng.binomial(_APPLIED, expit(np.repeat(_rng.normal(-0.5, 1, 6), 2) + _rng.normal(0, 0.2, 12))),
)
def admissions(department, group, applied, admitted=None):
    average = sample("average", dist.Normal(0, 2).expand([2]))
    scales = sample("scales", dist.HalfNormal(jnp.ones(2)))
    root = sample("root", dist.LKJCholesky(2, concentration=2))
    scores = sample("scores", dist.Normal(jnp.zeros((6, 2)), 1))
    effects = deterministic("effects", average + scores @ (scales[:, None] * root).T)
    logits = effects[department, 0] + effects[department, 1] * group
    sample("admitted", dist.Binomial(applied, logits=logits), obs=admitted)


_INPUTS = np.sort(_rng.uniform(-2, 2, 20))


@case(truths.gaussian_process, x=_INPUTS, y=np.sin(2 * _INPUTS) + 0.3 * _INPUTS + _rng.normal(0, 0.2, 20))
def gaussian_process(x, y):
    length = sample("length", dist.LogNormal(0.0, 1.0))
    height = sample("height", dist.LogNormal(0.0, 1.0))
    noise = sample("noise", dist.LogNormal(-1.0, 1.0))
    kernel = height**2 * jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2) + (noise**2 + 1e-6) * jnp.eye(len(x))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), kernel), obs=y)


_FEATURES = _rng.normal(size=(40, 6))


@case(
    lambda **_: truths.STORED["horseshoe"][0],
    truth_error=truths.STORED["horseshoe"][1],
    X=_FEATURES,
    y=_FEATURES[:, :2] @ [1.5, -0.7] + _rng.normal(size=40),
)
def horseshoe(X, y):
    noise = jnp.sqrt(sample("variance", dist.InverseGamma(2.0, 2.0)))
    overall = sample("overall", dist.HalfCauchy(0.5))
    with plate("features", X.shape[1]):
        local = sample("local", dist.HalfCauchy(1.0))
        slopes = deterministic("slopes", noise * overall * local * sample("unscaled", dist.Normal()))
    sample("y", dist.Normal(X @ slopes, noise), obs=y)


@case(truths.autoregression, y=np.convolve(_rng.normal(0.2, 0.5, 64), [1, 0.7, 0.3, 0.05, -0.1], "valid"))
def autoregression(y):
    drift = sample("drift", dist.Normal(0, 1))
    lags = sample("lags", dist.Normal(0, 1).expand([2]))
    noise = sample("noise", dist.HalfNormal(1))

    def advance(history, today):
        last, before = history
        today = sample("y", dist.Normal(drift + lags[0] * last + lags[1] * before, noise), obs=today)
        return (today, last), None

    scan(advance, (y[1], y[0]), y[2:])


_EXPOSURE = _rng.normal(size=50)


@case(truths.ordinal, x=_EXPOSURE, rating=np.digitize(1.2 * _EXPOSURE + _rng.logistic(size=50), [-0.8, 0.9]))
def ordinal_ratings(x, rating):
    slope = sample("slope", dist.Normal(0, 2))
    cuts = sample(
        "cuts", dist.TransformedDistribution(dist.Normal(0, 1).expand([2]), dist.transforms.OrderedTransform())
    )
    with plate("raters", len(x)):
        sample("rating", dist.OrderedLogistic(slope * x, cuts), obs=rating)


@case(truths.zero_inflated, x=_EXPOSURE, catch=_rng.poisson(np.exp(1 + 0.5 * _EXPOSURE)) * _rng.binomial(1, 0.7, 50))
def zero_inflated_counts(x, catch):
    idle = sample("idle", dist.Uniform(0, 1))
    rate = jnp.exp(sample("intercept", dist.Normal(0, 2)) + sample("slope", dist.Normal(0, 1)) * x)
    with plate("visitors", len(x)):
        sample("catch", dist.ZeroInflatedPoisson(idle, rate), obs=catch)


@case(truths.changepoint, accidents=_rng.poisson(np.repeat([3.0, 1.0], [35, 45])))
def changepoint(accidents):
    years = len(accidents)
    early, late = sample("early", dist.Exponential(0.5)), sample("late", dist.Exponential(0.5))
    switch = sample("switch", dist.DiscreteUniform(0, years - 1), infer={"enumerate": "parallel"})
    with plate("years", years) as year:
        sample("accidents", dist.Poisson(jnp.where(year < switch, early, late)), obs=accidents)


@case(truths.volatility, returns=np.exp(np.cumsum(_rng.normal(0, 0.15, 60))) * _rng.standard_t(8, 60))
def stochastic_volatility(returns):
    step = sample("step", dist.Exponential(10.0))
    log_volatility = sample("log_volatility", dist.GaussianRandomWalk(step, len(returns)))
    sample("returns", dist.StudentT(8.0, 0.0, jnp.exp(log_volatility)), obs=returns)


_TREATED = np.repeat([0.0, 1.0], 20)
_LIFETIMES = np.exp(2 + 0.8 * _TREATED) * _rng.weibull(1.4, 40)


@case(truths.survival, treated=_TREATED, weeks=np.minimum(_LIFETIMES, 15), relapsed=_LIFETIMES < 15)
def censored_survival(treated, weeks, relapsed):
    shape = sample("shape", dist.Gamma(2.0, 1.0))
    scale = jnp.exp(sample("baseline", dist.Normal(2, 1)) + sample("benefit", dist.Normal(0, 1)) * treated)
    sample("weeks", dist.Weibull(scale, shape).mask(relapsed), obs=weeks)
    factor("censored", jnp.where(relapsed, 0.0, -((weeks / scale) ** shape)).sum())
