"""The rungs of the ladder. Each module has the one function of `ladder.Rung`."""
