"""Grids, stencils and boundary rows: a problem as a semi-discrete system."""
