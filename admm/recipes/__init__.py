"""Whole jobs as Python functions, each behind an extra: `hub.compress` and `llama.compress`.

The files here are what both share. `settings` reads a call, and `sources` finds its model. `run`
drives the stages, whose files `storage` keeps. `methods` prunes, by ours or by one of the
`baselines`, and `scoring` compares the result with the dense model.
"""
