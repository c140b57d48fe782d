"""Compares the files of `llama` with llama.cpp's own, by llama-perplexity.

  admm compare_gguf --weights=ID --runs=DIR,DIR [--presets=Q4_0,Q4_K_M]

For each run, llama-quantize makes a file in the same types, with and without an importance matrix
from the run's own calibration tokens. llama.cpp's programs must be on the PATH. All that they
compute stays in --workdir, so a second command measures only what is new.
"""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from experiments import cli

# isort: split
import numpy as np
from absl import flags

from admm.common import tables
from admm.jobs.errors import UserError
from admm.recipes import run, sources
from admm.recipes.llama import job, settings, text
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.texts import documents
from experiments.benchmarks import llama_cpp
from experiments.benchmarks.llama_cpp import Contestant
from experiments.flags import parsing
from experiments.reporting import gguf_results, plots

# The fewest tokens in a text's test split, so that fewer --windows keep the same splits.
_SPLIT_TOKENS = 8192
_FEWEST_SCORED_TOKENS = 100  # llama-perplexity gives no figures for fewer.


def main(arguments: list[str]) -> gguf_results.Rows:
    values = _flags()
    parsing.parse(values, arguments, __doc__)
    llama_cpp.require_programs()
    source = sources.locate(values.weights, revision=values.revision)
    model = job.open_model(source)
    digest = run.digest_of_files(model.files)
    runs = [llama_cpp.read_run(Path(name).expanduser(), digest) for name in values.runs]
    calibration = _calibration_of_presets(values, runs)
    others = [_other_file(name) for name in values.others]
    texts = _scored_windows(values, model)
    workdir = Path(values.workdir).expanduser()
    output = Path(values.output).expanduser() if values.output else workdir / "results.json"
    gguf_results.check_record(output)
    output.parent.mkdir(parents=True, exist_ok=True)

    dense = llama_cpp.write_dense(model, workdir)
    makers: list[Iterator[Contestant]] = []
    for finished_run in runs:
        makers.append(llama_cpp.files_of_run(dense, finished_run, values.plain))
    if calibration is not None:
        presets = values.presets
        makers.append(llama_cpp.files_of_presets(dense, presets, calibration, values.plain))

    title = sources.title(values.weights, source).rpartition("/")[2]
    version = llama_cpp.version()
    measure = {"Split": values.split, "Window": values.window, "llama.cpp": version}
    rows: gguf_results.Rows = []
    scored_files = set()
    for contestant in itertools.chain(*makers, others):
        if contestant.file not in scored_files:  # Runs in the same types share llama.cpp's files.
            scored_files.add(contestant.file)
            print(f"Scoring {contestant.type}: {contestant.method}", flush=True)
            rows += [row | measure for row in llama_cpp.score(dense, title, contestant, texts)]

    for figure in ("KL", "Same top token, %", "Perplexity"):
        table = gguf_results.table(rows, figure, labels=("Type", "Method", "Run"))
        print(f"\n{figure}\n{tables.table(table)}")
    gguf_results.record(output, rows)
    plots.save(gguf_results.plot(rows), workdir / "sizes.png")
    print(f"\nWrote {output} and {workdir / 'sizes.png'}, with llama.cpp {version}.")
    return rows


def _flags() -> flags.FlagValues:
    values = flags.FlagValues()
    flags.DEFINE_string("weights", settings.MODEL, "The dense model, as the runs had it.", values)
    flags.DEFINE_string("revision", "", "Its branch, tag or commit on the hub.", values)
    flags.DEFINE_list("runs", [], "Finished workdirs of --quantize or --megabytes.", values)
    flags.DEFINE_list("presets", ["Q4_0"], "Types as llama-quantize mixes them itself.", values)
    flags.DEFINE_string(
        "calibration", "", "A calibration.npy for the presets. Default: the first run's.", values
    )
    flags.DEFINE_list("others", [], "More GGUF files of the model, from other programs.", values)
    flags.DEFINE_boolean("plain", True, "Also quantize without an importance matrix.", values)
    flags.DEFINE_string(
        "eval_text", "speeches,news", "The texts to score, with commas between.", values
    )
    flags.DEFINE_string(
        "text_column", "", "The column with the text, in a file of records.", values
    )
    flags.DEFINE_enum("split", "test", ["test", "validation"], "The part of each text.", values)
    flags.DEFINE_integer("windows", 20, "Windows of each text.", 1, flag_values=values)
    flags.DEFINE_integer(
        "window", 256, "Tokens in a window, whose second half is scored.", 4, flag_values=values
    )
    flags.DEFINE_string("workdir", "runs/compare_gguf", "For all that is computed.", values)
    flags.DEFINE_string("output", "", "The record. Default: WORKDIR/results.json.", values)
    return values


def _calibration_of_presets(
    values: flags.FlagValues, runs: list[llama_cpp.FinishedRun]
) -> np.ndarray | None:
    if values.calibration:
        return llama_cpp.read_calibration(Path(values.calibration).expanduser())
    if runs:
        return runs[0].calibration
    if values.presets or not values.others:
        raise UserError("Give --runs, or --calibration for the presets' importance matrix.")
    return None


def _other_file(name: str) -> Contestant:
    file = Path(name).expanduser()
    if not file.is_file():
        raise UserError(f"--others names {name}, which is no file.")
    return Contestant(file, type="", method=file.stem)


def _scored_windows(values: flags.FlagValues, model: Checkpoint) -> dict[str, np.ndarray]:
    """Returns the first windows of each text's split, by the text's title."""
    with contextlib.ExitStack() as stack:
        texts = documents.read_others(values.eval_text, values.text_column, stack)
    if not texts:
        raise UserError("--eval_text names no text.")

    split_tokens = max(_SPLIT_TOKENS, values.windows * values.window)
    windows_by_title = {}
    for title, found in texts.items():
        # A set of questions repeats each passage, and a model predicts a repetition too well.
        prose = "\n".join(dict.fromkeys(documents.joined_pairs(found)))
        try:
            splits = text.windows(prose, model.tokenizer, values.window, 0, split_tokens, seed=0)
        except UserError:
            raise UserError(f"{title} does not fill one --window.") from None
        windows = splits[values.split][: values.windows]
        scored_tokens = len(windows) * (values.window - 1 - values.window // 2)
        if len(windows) < 2 or scored_tokens < _FEWEST_SCORED_TOKENS:
            raise UserError(f"{title} gives too few tokens to score; give more text or --windows.")
        windows_by_title[title] = windows
    return windows_by_title


if __name__ == "__main__":
    cli.run(main)
