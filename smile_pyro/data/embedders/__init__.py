"""Sources made from raw material: descriptions, and counts of co-occurrence."""
