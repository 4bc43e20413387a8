"""Write each prior as a function of standard normals, its *base normals*, and recentre those of hierarchies.

That function is the prior's *chart*. It gives the search one unconstrained space, whatever the model's priors are.
"""
