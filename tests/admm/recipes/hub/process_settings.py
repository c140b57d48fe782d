"""The settings of a process, which a function of the library must leave alone."""

import gc
import logging
import os
import random
import signal
import warnings

import jax
import numpy as np

_JAX_OPTIONS = list(jax.config.values)  # Some of JAX's modules add theirs when they are imported.


def of_python():
    # pytest notes the test's phase in this variable.
    environment = {name: os.environ[name] for name in os.environ.keys() - {"PYTEST_CURRENT_TEST"}}
    return {
        "environment": environment,
        "jax": {name: jax.config.values[name] for name in _JAX_OPTIONS},
        "warnings": [*warnings.filters, warnings.showwarning],
        "logging": [logging.root.level, logging.root.manager.disable, *logging.root.handlers],
        "gc": [gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()],
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "random": [random.getstate(), np.random.get_state()[1].tolist()],
    }


def of_libraries():
    import huggingface_hub.utils
    import torch
    import transformers

    loggers = "transformers", "sentence_transformers", "huggingface_hub"
    return {
        "levels": [logging.getLogger(name).level for name in loggers],
        "transformers' bars": transformers.logging.is_progress_bar_enabled(),
        "the hub's bars": huggingface_hub.utils.are_progress_bars_disabled(),
        "torch": [torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype()],
        "seed": torch.get_rng_state().tolist(),
    }
