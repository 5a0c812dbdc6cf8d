"""The public samplers, and `query`."""
