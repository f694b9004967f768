"""Vocabularies and mappings in the formats of OHDSI and of the OBO Foundry, as plain tables."""
