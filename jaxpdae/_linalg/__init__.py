"""Factor, solve and transpose-solve for block-banded matrices. Knows nothing of PDEs."""
