"""From a model and its data to a `Posterior`: the start, and a folder for each method."""
