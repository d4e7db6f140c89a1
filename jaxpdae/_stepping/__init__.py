"""Consistent initial values, the methods, step control and the time loop."""
