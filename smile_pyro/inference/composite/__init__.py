"""The paper's composite estimator: its Algorithm 1, and the start that the paper leaves open."""
