"""The moment correction of a mean-field fit, which gives its intervals their width.

Loadings, concentration, centres and labels make up for each other's errors, and independent factors cannot
show that. So a short Markov chain runs through the model's joint density from the fitted guide. Its means,
variances and label frequencies are what a result reports. The guide itself, and its ELBO, stay as they were.
"""
