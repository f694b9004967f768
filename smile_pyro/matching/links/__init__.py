"""The matcher for the codes of several sites: candidates, their features, a Pyro model, and groups."""
