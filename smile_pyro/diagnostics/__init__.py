"""Checks of a result: ArviZ, predictive checks, the NUTS reference and plots."""
