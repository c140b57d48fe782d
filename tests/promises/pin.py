"""Writes the files of `stored_f2fb8b4/`: `python pin.py FOLDER`, with that release on the path.

The other releases' files were written in the same way. Only the ONNX files are altered afterwards:
they lose the exporter's stack traces.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import onnx
import programs

import admm

# A run is copied, as a kill would leave it, once it has saved a checkpoint with such a name.
STOPS = {"quantize": "quantized.block0", "megabytes": "choice of types", "search": "trial of *%"}


def copy_at_the_stops():
    due = []

    def hook(event, arguments):
        if due:  # The hook comes before the renaming, so the copy waits for the next event.
            workdir = due.pop()
            shutil.copytree(workdir, Path("runs", workdir.name))
        elif event == "os.rename":
            saved = Path(arguments[1])
            workdir = saved.parent.parent
            is_a_stop = workdir.name in STOPS and saved.match(STOPS[workdir.name])
            if is_a_stop and not Path("runs", workdir.name).exists():
                due.append(workdir)

    sys.addaudithook(hook)


def remove_stack_traces(path):
    model = onnx.load(path)
    for node in model.graph.node:
        del node.metadata_props[:]
    onnx.save(model, path)


def write_all():
    dense, batches = programs.dense_params(), [programs.INPUTS]
    quantized = admm.quantize_pretrained(programs.network, dense, batches, programs.GRIDS)
    admm.save("quantized.npz", quantized)
    with tempfile.NamedTemporaryFile(suffix=".onnx") as file:
        admm.export(programs.network, quantized, programs.INPUTS, file.name)
        np.save("quantized_outputs.npy", programs.run_onnx(file.name, programs.INPUTS))

    programs.copy_inputs()
    copy_at_the_stops()
    for name in (*STOPS, "int8"):
        assert programs.RUNS[name].start(f"--workdir=finished/{name}") == 0

    for inputs in ("hub", "llama"):
        shutil.rmtree(inputs)
    for path in [Path("data.npz"), *Path().rglob(".lock")]:
        path.unlink()
    for path in Path().rglob("*.onnx"):
        remove_stack_traces(path)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    with tempfile.TemporaryDirectory() as cache:
        os.environ["ADMM_CACHE_DIR"] = cache
        write_all()
