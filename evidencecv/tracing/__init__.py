"""What a model and its data are, and what is refused."""
