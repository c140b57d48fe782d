"""Errors that a command reports in one line, without a traceback."""

import contextlib
from collections.abc import Iterator


class UserError(Exception):
    """Bad input, or a failure that the user can put right."""


class Interrupted(Exception):
    """A signal stopped the command. The argument is the signal's number."""


def missing_extra(what: str, extra: str) -> UserError:
    """Returns the error that says how to install an optional group of dependencies."""
    return UserError(
        f"{what} needs the {extra} extra. In the checkout, run: EXTRAS={extra} ./run.sh setup "
        f'(or, in an environment of your own: pip install ".[{extra}]")'
    )


@contextlib.contextmanager
def blame_user() -> Iterator[None]:
    """Marks a call to the library whose `ValueError` describes the user's input."""
    try:
        yield
    except ValueError as error:
        raise UserError(str(error)) from error
