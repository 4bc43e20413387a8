"""Convert PyMC and Bambi models to NumPyro models, so that the rest of evidencecv knows only NumPyro.

`reading` walks the PyMC model and builds a `converted.Converted`, with distributions from `families` and expressions
from `graphs`. `checking` compares the result with PyMC, and `formulas` adds what only Bambi knows. Other packages
import only `entry`, which needs no PyMC.
"""
