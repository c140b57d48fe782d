"""Commands that train, prune, sweep, export and benchmark. Everything with side effects."""
