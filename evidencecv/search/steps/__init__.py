"""The steps of the search. Each takes `Findings`, yields new ones whenever it has learnt more, and returns the last."""
