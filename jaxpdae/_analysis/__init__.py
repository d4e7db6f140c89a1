"""Indices, well-posedness and the convergence conditions of the paper."""
