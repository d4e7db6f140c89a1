"""The error in space and time: estimating it, and choosing a run that meets a tolerance."""
