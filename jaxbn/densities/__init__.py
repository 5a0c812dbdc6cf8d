"""Samplers for plain log densities."""
