"""What the scheme for a line can tell of a problem, from its linearised equations."""
