"""Parameter identification from measured data."""
