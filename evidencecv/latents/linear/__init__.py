"""The exact integral over the latents in which a model's Gaussian rows are linear."""
