"""Conclusions that take several evidences: comparisons, hypotheses, sensitivity analyses and model averages."""
