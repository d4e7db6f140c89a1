"""Options in, `Solution` out."""
