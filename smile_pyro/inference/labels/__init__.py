"""The labels' posterior: each code's neighbourhood, each likelihood's term, and the sites that weigh them."""
