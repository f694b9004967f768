"""Studies that start from names: their encoder, known mappings, and checks against a vocabulary."""
