"""Plumbing: arrays, devices, compiling and errors."""
