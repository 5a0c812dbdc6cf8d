"""Pictures, drawn with Matplotlib, which the `plots` extra installs."""
