"""The Bayesian evidence of a NumPyro model, with an honest error bar."""
