"""Nodes, cells and quadrature along an axis, which every scheme and the layers above share."""
