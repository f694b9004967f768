"""Pyro's stock methods on the model: SVI with a guide of the user's, and NUTS."""
