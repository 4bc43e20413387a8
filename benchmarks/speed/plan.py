"""Which measurements make up each section."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

MANY_LATENTS = ("course-ratings", "verbal-aggression", "diffusion")
RACED = (*MANY_LATENTS, "radial-velocities", "crime", "dipper")
BUNDLED = ("dipper", "sonar")
ABLATED = (*BUNDLED, "hierarchical", "modes", "smooth")
MODELS = tuple(dict.fromkeys(RACED + ABLATED))
DISCRETE = ("crime",)
CHAINS = {"nuts_bridge": "NUTS + bridge", "smc": "BlackJAX SMC"}
PEERS = CHAINS | {"nautilus": "nautilus", "dynesty": "dynesty", "jaxns": "NumPyro NestedSampler"}
USUAL_PEERS = ("nuts_bridge", "nautilus", "dynesty")

# A function, as "module.name", and its keyword arguments.
Task = tuple[str, dict[str, Any]]


def peers(args: Namespace) -> Iterator[Task]:
    """The other estimators. Nested samplers are spared many latents, and a bridge cannot take discrete ones."""
    for peer in args.peers:
        for model in (model for model in RACED if model not in (DISCRETE if peer in CHAINS else MANY_LATENTS)):
            for seed in range(args.chain_seeds if peer in CHAINS and model not in MANY_LATENTS else 1):
                yield f"peers.{peer}", {"model": model, "seed": seed, "cap": args.cap}


def nuts(args: Namespace) -> Iterator[Task]:
    """NUTS alone, which gives no evidence."""
    for model in RACED:
        yield "peers.nuts", {"model": model}


def efficiency(args: Namespace) -> Iterator[Task]:
    """Default calls of evidencecv, each the first of its process."""
    for seed in range(args.seeds):
        for model in RACED:
            yield "ours.estimate", {"model": model, "seed": seed}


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
    for model in ABLATED:
        yield "ours.ablation", {"model": model, "seeds": args.seeds, "num_samples": args.ablation_draws}


SECTIONS = {s.__name__: s for s in (peers, nuts, efficiency, reuse, scaling, imports, ablation)}
