"""A NumPyro model as an integral against the standard normal distribution, evaluated in compiled batches."""
