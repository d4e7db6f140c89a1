"""The signs of too coarse a grid that every scheme looks for in its frames."""

SIGNS = ("layer", "wiggle", "travel")
"""A front about two cells wide; a zigzag from node to node; the error that a wave gathers."""
