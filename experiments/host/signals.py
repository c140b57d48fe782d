"""Stopping at a safe point."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def deferred() -> Iterator[list[int]]:
    """Collects SIGTERM and Ctrl-C in a list, for the caller to act on when it is ready."""
    received: list[int] = []
    old_handlers = {}
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        for number in (signal.SIGTERM, signal.SIGINT):
            old_handlers[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield received
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
