"""Find the few parameters that leave the other latents a simple structure, and integrate those latents out."""
