"""From the run of a stacked problem back to the regions and inner axes that the user stated."""
