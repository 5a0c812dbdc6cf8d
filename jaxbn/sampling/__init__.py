"""The draw kernel, the named samplers and their results."""
