"""The model as a compiled function of batches of base normals.

A *point* is a vector of base normals z. Its *log-ratio* is ln(likelihood x prior / standard normal density), with the
prior taken as a density of z and the discrete latents summed out. So Z is the mean of exp(log-ratio) over standard
normal points. A *centring* is a (2, dim) array that sets the parameterisation of a hierarchy: see `recentring`. The
*plain* centring is all zeros, and leaves every latent non-centred.
"""
