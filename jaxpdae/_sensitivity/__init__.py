"""Sobol indices: which parameters a result owes its variance to."""
