"""What users get back, and the warnings that come with it."""
