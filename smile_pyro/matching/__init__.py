"""The matcher: a second, conditional model of whether two codes, or a code and a cluster, are the same."""
