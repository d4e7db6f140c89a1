"""Three constructors that lead to one pointwise form. Knows nothing of grids."""
