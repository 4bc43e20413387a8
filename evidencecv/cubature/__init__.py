"""Monte Carlo integration on the unit cube with control variates (Leluc, Portier and Segers 2021)."""
