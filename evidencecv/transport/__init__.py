"""Maps from the unit cube to the posterior's normal scores, and the search that fits them."""
