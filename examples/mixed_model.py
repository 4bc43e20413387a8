"""From a DataFrame to a Bayes factor: does a cue help people to answer correctly? The data are simulated."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import evidencecv

SUBJECTS, TRIALS = 150, 8

rng = np.random.default_rng(0)
trials = pd.DataFrame({"name": np.repeat([f"s{index:03}" for index in range(SUBJECTS)], TRIALS)})
trials["cue"] = np.tile([-0.5, 0.5], len(trials) // 2)
skill = np.repeat(rng.normal(0.4, 1.0, SUBJECTS), TRIALS)
trials["correct"] = rng.binomial(1, 1 / (1 + np.exp(-skill - 0.5 * trials["cue"])))


def subjects_only(subject, cue, correct, effect=0.0):
    mean = numpyro.sample("mean", dist.Normal(0, 1.5))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("subjects", SUBJECTS):
        skill = numpyro.sample("skill", dist.Normal(mean, spread))
    numpyro.sample("correct", dist.Bernoulli(logits=skill[subject] + effect * cue), obs=correct)


def with_cue(subject, cue, correct):
    subjects_only(subject, cue, correct, numpyro.sample("effect", dist.Normal(0, 0.5)))


data = trials.assign(subject=pd.factorize(trials["name"])[0])[["subject", "cue", "correct"]]
cued, plain = evidencecv.estimate(with_cue, data), evidencecv.estimate(subjects_only, data)
factor = evidencecv.bayes_factor(cued, plain)
print(cued)
print(factor)
print("The first subjects' skills:", cued.expectation(lambda sites: sites["skill"][:3]).value.round(2))
