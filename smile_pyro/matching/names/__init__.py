"""The evidence by which local code names are matched to a vocabulary's concepts."""
