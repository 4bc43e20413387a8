"""The final draws: a frozen proposal, the loop that draws from it, and the error and verdict of its weights."""
