"""The exact integral over the latents in which a model's Gaussian rows are linear.

`residuals` writes the log posterior as a sum of squares, and `proof` finds the sites that the residuals are affine in.
`design` reads their coefficients once, as `forms`, and `quadratic` integrates. `integral` joins those steps, and
`exact` presents the result to the search.
"""
