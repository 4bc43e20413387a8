"""How a method of integrating latents out says that it does not apply."""

from __future__ import annotations

MOST_NUMBERS = 2**25  # in one array


class Obstacle(Exception):
    """Its text is a clause that says what stands in the way, for the user to read."""


def within_memory(count: float) -> None:
    if count > MOST_NUMBERS:
        raise Obstacle("the links between the latents would take too much memory")
