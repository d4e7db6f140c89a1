"""The pass that turns regions, moving ends and inner axes into rows of an ordinary line."""
