"""Problem files, data files, saved results and plots."""
