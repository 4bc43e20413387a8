"""Find the few parameters that leave the other latents a simple structure, and integrate those latents out.

The few are the *outer* latents, and a value of them is a *point*. The many are the *inner* latents, and their integral
at one point is an *inner integral*. The search then needs a proposal for the outer latents alone.

`terms`, `incidence`, `splits` and `tree` find the structure, and `ordering` and `elimination` factorise its precision
matrix. `linear` is the exact integral. For the unbiased one, `guide` finds the inner mode, `nested` sums the `nodes`
around it, and `marginal` and `estimated` present the result to the search.
"""
