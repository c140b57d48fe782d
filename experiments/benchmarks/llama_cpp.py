"""The speed of GGUF files in llama.cpp. `experiments.compare_gguf` measures their quality."""

import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from admm.jobs.errors import UserError
from experiments.benchmarks.timing import Rows

_PROMPT_TOKENS = 256
_ANSWER_TOKENS = 64
_REPEATS = 3


def measure(files: Sequence[str]) -> Rows:
    if not files or not shutil.which("llama-bench"):
        raise UserError("it needs --gguf, and llama.cpp's programs on the PATH.")
    return [_row(Path(file).expanduser()) for file in files]


def _row(file: Path) -> dict[str, object]:
    # These need the `llama` extra.
    from admm.recipes.llama import gguf_file, gguf_output
    from experiments.benchmarks import gguf_programs

    model = gguf_file.open_model(file)
    contents = model.as_gguf()
    name = contents.metadata.get("general.name")
    options = "-p", _PROMPT_TOKENS, "-n", _ANSWER_TOKENS, "-r", _REPEATS, "-t", os.cpu_count()
    printed = gguf_programs.call("llama-bench", "-m", file, *options, "-o", "json")
    prompt, answer = json.loads(printed.stdout)
    return {
        "Model": name.value if name else file.stem,
        "MLP width": model.architecture.hidden,
        "Type": gguf_output.main_kind(contents.tensors).name,
        "MB": round(file.stat().st_size / 1e6),
        "Read, tokens/s": prompt["avg_ts"],
        "Written, tokens/s": answer["avg_ts"],
    }
