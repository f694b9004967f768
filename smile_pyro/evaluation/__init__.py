"""The paper's evaluation protocol: splits, baselines, metrics and scoring against withheld answers."""
