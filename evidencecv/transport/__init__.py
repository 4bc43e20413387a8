"""Maps from the unit cube, and how each is fitted to draws. Nothing here calls the model."""
