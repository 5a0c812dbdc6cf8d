"""Tuning proposals, and fitting tables to data."""
