"""How a method of integrating latents out says that it does not apply."""

from __future__ import annotations

MOST_NUMBERS = 2**25  # entries in one array, which is 256 MiB of float64


class Obstacle(Exception):
    """A method does not apply. The message is a clause that tells the user what stands in the way."""


def within_memory(count: float) -> None:
    """Raise `Obstacle` if an array of `count` entries would be too large."""
    if count > MOST_NUMBERS:
        raise Obstacle("the links between the latents would take too much memory")
