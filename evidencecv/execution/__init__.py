"""Where the likelihood is evaluated: on workers, or from a checkpoint's record."""
