import pytest


def slow_but(values, *quick):
    """Returns the cases of a test. All are slow, but for those at the places `quick`."""
    return [
        pytest.param(value, marks=() if place in quick else pytest.mark.slow)
        for place, value in enumerate(values)
    ]
