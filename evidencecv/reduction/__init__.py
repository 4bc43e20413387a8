"""Whether to integrate the many latents out before the search goes on, and by which method."""
