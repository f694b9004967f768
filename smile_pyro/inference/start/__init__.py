"""Everything before a method's rounds: the settings, the space, the clusters and the likelihoods' sites."""
