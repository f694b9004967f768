"""The checks of the tables that users give: their cells, their rows, and their agreement."""
