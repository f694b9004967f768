"""Markov chain Monte Carlo through the model's joint density, started at the mean-field guide.

A sweep has two parts. In `blocks`, labels and centres move, and clusters split and merge, each together with
the vectors that go with them. In `chain`, all the sites but the labels follow a Langevin trajectory. Each
part ends in a Metropolis test, so the chain samples the model's own posterior. The cheap, approximate sweeps
of `gibbs` find a chain's first state.

A short run with a lenient test is the moment correction of a mean-field fit. Loadings, concentration, centres
and labels make up for each other's errors, which independent factors cannot show. So a result reports the
means and variances of that run, and the label frequencies of the run and of further sweeps of `gibbs`. The
guide itself, and its ELBO, stay as they were.
"""
