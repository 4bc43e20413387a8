"""Reach every sample site of a model, under its full name, however deep in scans and conds it lies.

NumPyro hides the body of a scan or a cond from ordinary handlers, which see its sites only afterwards. A `Walker` gets
inside, so that it can set a site's value step by step.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from evidencecv.errors import ModelError
from evidencecv.internals import has_left_its_body, running_handlers, substitute_inside
from evidencecv.patches import running
from evidencecv.tracing.parameters import prepared, runs_user_code
from evidencecv.tracing.widths import widened

Message = dict[str, Any]

# NumPyro's handler stack is shared by all threads of a process, so only one of them may run a model at a time.
TRACING = threading.RLock()


@contextmanager
def alone() -> Iterator[None]:
    """Run a model apart from other threads, and from any handlers that the caller is inside."""
    with TRACING, handlers.block():
        yield


class Walker(Messenger):
    """A handler that calls `visit` once on each sample site, after the model's own handlers.

    `steps` is the product of the lengths of the enclosing scans, and `step` is the traced index of the current step
    among them. `depth` counts the enclosing scans and conds.
    """

    def __init__(self) -> None:
        super().__init__()
        self.step: Any = 0
        self.steps = 1
        self.given_fn: Any = None  # the distribution of the site being visited, as the model gave it
        self._levels = [_Level(self, "")]
        self._holds: list[Callable[[str, Message], Any]] = []

    @property
    def depth(self) -> int:
        return len(self._levels) - 1

    def run(self, model: Callable[[], Any]) -> dict[str, Message]:
        """Run the model under this walker, and return its trace."""
        with alone(), handlers.trace() as trace, self:
            model()
        return trace

    @contextmanager
    def holding(self, hold: Callable[[str, Message], Any]) -> Iterator[None]:
        """Within the block, call `hold(full name, message)` on each sample site before `visit`.

        The function may edit the message. If it returns a value, the site becomes deterministic at that value.
        """
        self._holds.insert(0, hold)  # the one nearest the model goes first
        try:
            yield
        finally:
            self._holds.pop(0)

    def visit(self, msg: Message) -> None:
        raise NotImplementedError

    def revisit(self, msg: Message) -> None:
        """Called when a site leaves its scan or cond, after the handlers around the scan or cond have seen it."""

    def hand_over(self, msg: Message) -> None:
        """Called just before the model gets a site's value."""

    def key(self) -> Array:
        """Return the key for `numpyro.prng_key`. Neural network modules ask for one to learn their shapes."""
        return jax.random.key(0)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "control_flow":
            substitute_inside(msg, self._reach)
        elif msg["type"] == "prng_key" and msg["value"] is None and msg["kwargs"]["rng_key"] is None:
            msg["value"] = self.key()
        self._levels[0].watch(msg, self)
        self._reach(msg)

    def postprocess_message(self, msg: Message) -> None:
        self._levels[0].postprocess_message(msg)

    def _reach(self, msg: Message) -> None:
        if msg["type"] == "sample" and not msg["infer"].get("reached"):
            name = self._levels[-1].prefix + msg["name"]
            self.given_fn, msg["fn"] = msg["fn"], prepared(msg["fn"])
            for hold in self._holds:
                if (value := hold(name, msg)) is not None:
                    for key in msg.keys() - {"name", "cond_indep_stack"}:
                        del msg[key]
                    return msg.update(type="deterministic", value=value)
            msg["name"] = name
            msg["infer"] = {**msg["infer"], "reached": True}
            # JAX's cached traces of NumPyro's own code cannot be stale, and reusing them saves most of a trace's time.
            with nullcontext() if runs_user_code(msg["fn"]) else running(None):
                self.visit(msg)

    def _enter(self, msg: Message, prefix: str) -> None:
        """Wrap a cond's branches, or a scan's body, so that the walker knows its level and step inside them."""
        if "history" not in msg["kwargs"]:  # a cond
            test, *branches, operand = msg["args"]
            msg["args"] = (test, *(self._inside(branch, prefix) for branch in branches), operand)
            return
        body, start, rows, length, reverse = msg["args"]
        length = length or jnp.shape(jax.tree.leaves(rows)[0])[0]

        def counted(carry: Any, row: tuple[Any, Array]) -> Any:
            return self._inside(body, prefix, length, row[1])(carry, row[0])

        msg["args"] = (counted, jax.tree.map(widened, start), (rows, jnp.arange(length)), length, reverse)

    def _inside(self, body: Callable[..., Any], prefix: str, length: int = 1, index: Any = 0) -> Callable[..., Any]:
        def run(*args: Any) -> Any:
            outer = self.step, self.steps
            self.step, self.steps = self.step * length + index, self.steps * length
            self._levels.append(level := _Level(self, prefix))
            try:
                with level:
                    return body(*args)
            finally:
                self.step, self.steps = outer
                self._levels.pop()

        return run


def running_walker() -> Walker:
    """Return the innermost active `Walker`, which a wrapped model needs to reach its own sites."""
    if not (walkers := [handler for handler in running_handlers() if isinstance(handler, Walker)]):
        raise ModelError("a restricted model runs only inside evidencecv.")
    return walkers[-1]


class _Level(Messenger):
    """A handler for one level of nesting: the model itself, or one body of a scan or cond.

    `prefix` is what the scopes around that body will put before the names of its sites.
    """

    def __init__(self, walker: Walker, prefix: str) -> None:
        super().__init__()
        self.walker, self.prefix, self._last_prefix = walker, prefix, ""

    def process_message(self, msg: Message) -> None:
        self.watch(msg, self)

    def watch(self, msg: Message, place: Messenger) -> None:
        if msg["type"] == "control_flow":
            self._last_prefix = _prefix_within(place)
            self.walker._enter(msg, self.prefix + self._last_prefix)
        elif msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ModelError(
                f"plate '{msg['name']}' is subsampled, which makes the likelihood random and its evidence biased. "
                "Remove `subsample_size` and pass all the data."
            )
        elif msg["type"] == "sample" and msg["infer"].get("reached"):  # it had its full name, and was scoped again
            msg["name"] = msg["name"].removeprefix(self._last_prefix)
            if has_left_its_body(msg):
                self.walker.revisit(msg)

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and self is self.walker._levels[-1] and not has_left_its_body(msg):
            self.walker.hand_over(msg)


def _prefix_within(place: Messenger) -> str:
    """Return what the scopes between the handler `place` and the running code put before a sample site's name."""
    probe, stack = {"type": "sample", "name": "?"}, running_handlers()
    for handler in reversed(stack[stack.index(place) + 1 :]):
        if isinstance(handler, handlers.scope):
            handler.process_message(probe)
    return probe["name"][:-1]
