"""The clusters at the start: how many to add, where to seed them, and how they settle."""
