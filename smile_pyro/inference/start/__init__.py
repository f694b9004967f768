"""Everything before the rounds: the spectral estimate, seeding and the held-out choices."""
