"""Commands that train, prune, sweep, export and benchmark. Everything with side effects."""

import os

# After each call, the threads of NumPy's and SciPy's BLAS would spin for a while, on the
# cores that XLA needs next. BLAS reads this when it loads, so it must be set before any import.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
