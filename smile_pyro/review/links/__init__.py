"""Review the links between the codes of several sites, and export them."""
