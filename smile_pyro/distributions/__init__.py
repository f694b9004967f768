"""Distributions and their fast kernels. They know tensors only, not codes or names."""

from smile_pyro.distributions.factor import FactorLikelihood
from smile_pyro.distributions.mixture import Membership, VonMisesFisherMixture
from smile_pyro.distributions.von_mises_fisher import VonMisesFisher

__all__ = ["FactorLikelihood", "Membership", "VonMisesFisher", "VonMisesFisherMixture"]
