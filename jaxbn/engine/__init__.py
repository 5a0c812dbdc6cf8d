"""Keeping or tallying the weighted draws of any source. Start at `source.py`."""
