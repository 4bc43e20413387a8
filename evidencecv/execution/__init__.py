"""Decide where the likelihood is evaluated: on this machine's cores, on workers, or from a checkpoint's record.

`runner` spreads the batches of one run, and `estimates` spreads whole runs. Both reach workers through `pool`.
"""
