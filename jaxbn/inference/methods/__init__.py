"""A file for each of `query`'s methods, named after it."""
