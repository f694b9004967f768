"""From a model and its data to an estimate: the start, the rounds and the guides."""
