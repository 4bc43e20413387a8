"""Which measurements make up each section."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

MODELS = ("dipper", "sonar", "hierarchical", "modes", "mixed", "state-space", "smooth")
RACED, BUNDLED, MANY_LATENTS = MODELS[:6], MODELS[:2], MODELS[4:6]
CHAINS = {"nuts_bridge": "NUTS + bridge", "smc": "BlackJAX SMC"}
PEERS = CHAINS | {"nautilus": "nautilus", "dynesty": "dynesty", "jaxns": "NumPyro NestedSampler"}
GOAL = 0.001  # the error that every method is asked to reach

# A function, as "module.name", and its keyword arguments.
Task = tuple[str, dict[str, Any]]


def peers(args: Namespace) -> Iterator[Task]:
    """The other estimators. Nested samplers are not meant for hundreds of latents, and are spared them."""
    for peer in args.peers:
        for model in RACED if peer in CHAINS else [model for model in RACED if model not in MANY_LATENTS]:
            cap = args.sonar_cap if model == "sonar" and peer not in CHAINS else args.cap
            for seed in range(args.chain_seeds if peer in CHAINS else args.nested_seeds):
                yield f"peers.{peer}", {"model": model, "seed": seed, "cap": cap}


def efficiency(args: Namespace) -> Iterator[Task]:
    """evidencecv by default, and to one stated error."""
    for model in RACED:
        calls = 2 if model in MANY_LATENTS else args.seeds
        for run in range(args.cold_runs):
            yield "ours.estimate", {"model": model, "seed": 1000 * run, "calls": calls}
            yield "ours.estimate", {"model": model, "seed": 1000 * run + 500, "tol": GOAL}


def reuse(args: Namespace) -> Iterator[Task]:
    """Later calls on the same model, and changed data."""
    for model in BUNDLED:
        yield "ours.reuse", {"model": model}
    yield "ours.simulation", {"studies": 30}
    yield "ours.changed_data", {}


def scaling(args: Namespace) -> Iterator[Task]:
    """Many draws, and many rows."""
    for model, other in (("dipper", args.draws * 10), ("sonar", args.draws // 10)):
        yield "ours.bare_density", {"model": model, "points": args.draws}
        yield "ours.estimate", {"model": model, "calls": 2, "num_samples": args.draws}
        yield "ours.estimate", {"model": model, "calls": 1, "num_samples": other}
    for rows in (args.rows // 10, args.rows):
        yield "ours.rows", {"rows": rows}


def imports(args: Namespace) -> Iterator[Task]:
    """What `import evidencecv` loads."""
    yield "child.heavy_imports", {}


def ablation(args: Namespace) -> Iterator[Task]:
    """What the transport, the controls and Sobol points each gain."""
    for model in (model for model in MODELS if model not in MANY_LATENTS):
        yield "ours.ablation", {"model": model, "seeds": args.seeds, "num_samples": args.ablation_draws}


SECTIONS = {s.__name__: s for s in (peers, efficiency, reuse, scaling, imports, ablation)}
