"""PyMC and Bambi models as NumPyro models. Only `entry` may be imported without PyMC."""
