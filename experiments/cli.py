"""What all commands share: one-line errors and exit codes."""

import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

# After each call, the threads of NumPy's and SciPy's BLAS would spin for a while, on the cores that
# XLA needs next. BLAS reads this when it loads, so each script imports this module first.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime too reads it when it loads.

# ruff: noqa: E402
from admm.jobs.errors import Interrupted, UserError
from experiments.config import Experiment
from experiments.flags.parsing import read_settings


def run(command: Callable[[list[str]], object]) -> NoReturn:
    """Calls `command` with the program's arguments, and exits."""
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # TFDS and Orbax narrate through it.
    for stream in (sys.stdout, sys.stderr):  # A batch job's locale may lack ×.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    # Scanning the objects of JAX's modules, again and again and at exit, takes over a second.
    gc.freeze()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        command(sys.argv[1:])
    except (UserError, OSError) as error:
        sys.exit("Error: " + " ".join(str(error).split()))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        sys.exit("Error: Out of memory. " + str(error).partition("\n")[0])
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except Interrupted as stop:
        sys.exit(128 + stop.args[0])
    sys.exit(0)


def run_experiment(experiment: Experiment) -> NoReturn:
    """The whole of an experiment's entry point."""

    def command(arguments: list[str]) -> None:
        config, job = read_settings(experiment, arguments)
        from experiments.training import pipeline  # Only now, so that a bad flag fails fast.

        pipeline.run(experiment, config, job)

    run(command)
