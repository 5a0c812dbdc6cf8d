"""Networks, their tables, and evidence: where names and labels become arrays."""
