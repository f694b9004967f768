"""The components bound to data as one Pyro model, with the labels' posterior and the outcomes."""
