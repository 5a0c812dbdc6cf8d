"""Numerical building blocks that know nothing of names or networks."""
