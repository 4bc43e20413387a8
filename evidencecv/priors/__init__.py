"""Each prior as a function of standard normal scores, and its recentring."""
