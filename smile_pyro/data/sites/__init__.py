"""A hospital's event table, and the summary of it that may be shared."""
