"""Settings of XLA for a command that compiles hundreds of small programs, and runs each briefly."""

import importlib.metadata
import importlib.util
import os


def compile_quickly() -> None:
    """Cuts the time of compiling by more than half on a CPU. Call it before JAX computes anything.

    Such programs spend their time in matrix products, which come from a library, so they run no
    slower. An accelerator's compiler is left alone, as are the user's own XLA_FLAGS.
    """
    if importlib.util.find_spec("jax_plugins") or importlib.util.find_spec("libtpu"):
        return
    flags = ["--xla_backend_optimization_level=1"]
    # XLA aborts on a flag that it does not know, so its older and quicker code generator is asked
    # for only in the series that is known to have it.
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
