"""Decide whether to integrate a model's many latents out before the search goes on, and by which method.

Such a *reduction* integrates out the many *inner* latents, and leaves the search only the few *outer* ones. The
alternative is the *joint* search, of all the latents together.
"""
