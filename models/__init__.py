"""NumPyro models with their data: `estimate(dipper.model, dipper.load_data())`."""

from . import dipper, sonar

__all__ = ["dipper", "sonar"]
