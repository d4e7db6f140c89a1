"""Factorisations of banded matrices, and small dense systems."""
