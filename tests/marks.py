"""Dividing the cases of one test between the quick set and the slow one."""

import pytest


def slow_but(quick, cases):
    """Marks all `cases` as slow, but for those in `quick`."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=[] if case in quick else pytest.mark.slow) for case in cases]
