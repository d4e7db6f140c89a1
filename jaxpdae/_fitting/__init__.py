"""Parameter identification from measured data.

`fit` checks its arguments into a `Study`, and `search` minimises that study's `Objective`. The
result is an `Optimum`, from which profiles, posteriors and predictions go on. Only `readings`
compiles solves, so all of those share them.
"""
