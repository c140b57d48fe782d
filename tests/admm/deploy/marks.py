import pytest


def slow_but(values, *quick):
    """Returns the cases of a test, of which only those at the places `quick` are in the quick set."""
    return [
        pytest.param(value, marks=() if place in quick else pytest.mark.slow)
        for place, value in enumerate(values)
    ]
