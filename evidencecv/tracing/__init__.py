"""Bind a NumPyro model to its data, find its sites, compute each site's term, and refuse what has no evidence.

The *log-ratio* at a vector z of base normals is ln(likelihood x prior / standard normal density of z), with the prior
expressed in z. The mean of its exponential is the evidence, and a site's *term* is that site's part of it.

`readings.read_model` is the entry point. `walk` reaches the sites, `survey` records their structure, and `placement`
computes their values and terms. `held`, `region` and `first_rows` wrap a model to restrict it.
"""
