"""What the search and the final draws evaluate, and who counts it. Nothing here knows of NumPyro or JAX.

A `Density` computes values, an `Evaluator` counts them against the run's `Budget`, and a `Problem` joins the two.
"""
