"""Plans, programs and solutions in two and three dimensions."""
