"""The sources of weighted draws: tables, buckets and other nodes."""
