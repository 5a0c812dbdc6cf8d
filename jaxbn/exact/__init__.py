"""Variable elimination: orders, plans, and the passes over them."""
