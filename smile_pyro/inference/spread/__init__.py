"""How wide the posterior is around a fit: by a short Langevin run, or by Laplace's method."""
