"""Planning and finishing a run on a line."""
