"""Proposals as maps from the unit cube to the base normals, and their fits to draws. Nothing here calls the model."""
