"""The compiled, batched log-weight with discrete latents summed out, and the budget that it is charged to."""
