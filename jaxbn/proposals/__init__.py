"""Proposals: what importance sampling draws from."""
