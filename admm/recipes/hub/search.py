"""`hub --min_agreement`: the fastest model that agrees often enough with the dense one.

The search takes the place of the stage `prune`. It makes candidates as a plain run does, and judges
each on validation examples:

    dense → ONNX Runtime's int8 → our int8 → pruned, in int8 → pruned again … → timing → test

If ONNX Runtime's int8 meets the limit, then ours, which errs less, is nearly sure to. So it waits,
and is made only if no pruned candidate is chosen.

Each step is a stored stage of its own, so a killed search goes on at the step that it was in.
`search_rules` has the decisions. The test split is read last, and can only reject: the choice is
the fastest candidate that holds there too, on every text, or else the dense model.

With --megabytes, the candidates after our int8 are those that fit, from the least changed one on.
The first that meets the limit is the choice. If none does, and the dense model is too large, the
run ends in an error.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import admm
from admm.extend import Named
from admm.jobs.errors import UserError
from admm.recipes import run, scoring, storage
from admm.recipes.hub import candidates, report, search_rules
from admm.recipes.hub.candidates import DENSE_FILE, Candidate
from admm.recipes.hub.job import HubJob
from admm.recipes.hub.models import network
from admm.recipes.hub.models.examples import Example
from admm.recipes.hub.models.network import Batch
from admm.recipes.hub.report import DENSE, DYNAMIC, UNPRUNED
from admm.recipes.hub.settings import read_limit
from admm.recipes.run import Batches, StageResult
from admm.recipes.scoring import Figure

_MEMO = "memo"  # The checkpoint with what pruning has measured of the dense model.
_MOST_REMEMBERED_BYTES = 200_000_000  # A language model's outputs would take gigabytes.
_ADDED_BYTES = 1000  # At most, by which an embedder's file grows when its states become an output.
_FEW_ANSWERS = 100  # A class with fewer is judged on the spare examples too.


class Searching(NamedTuple):
    """What the steps of a search share."""

    job: HubJob
    batches: Batches  # To calibrate on.
    limit: float
    dense_outputs: dict[bytes, list[np.ndarray]]  # Those so far, by a digest of their batch.
    seconds: dict[str, float]  # Of each step so far.


class Judgement(NamedTuple):
    """How often an ONNX file agrees with the dense model."""

    file: str
    examples: int
    agreement: Figure
    scores: dict[str, Any]  # As `HubJob.compare` gives them, with the file as "candidate".


class Verdict(NamedTuple):
    """How a candidate did, as results.json has it."""

    name: str
    percent: int  # Of the dense model's operations.
    file: str  # The ONNX file that was judged.
    bytes: int
    examples: int
    agreement: float
    bound: float  # What the agreement is at least, with 95% confidence.
    # Its weakest figure on the validation splits of all texts, as in `search_rules.Weakness`.
    level: float = 1.0
    weakest: str = ""
    # Only for planning: `level`, or on another text halfway from its agreement down to its bound.
    cautious: float = 1.0
    table_bits: int = 8

    @property
    def highest_limit(self) -> float:
        return min(self.bound, self.level)


def choose(job: HubJob, batches: Batches) -> StageResult:
    """Tries and times the candidates.

    The notes are a search, as `report` has it, with the "scores" of a choice that was tested.
    """
    limit = read_limit(job.request.min_agreement)
    search = Searching(job, batches, limit, dense_outputs={}, seconds={})
    dense = _trial(search, "the dense model", _try_dense)
    dynamic = _trial(search, DYNAMIC, _try_dynamic)
    if job.request.megabytes:
        return StageResult({}, _within_size(search, dense, dynamic))

    # An earlier release always made our int8 first, and its stopped search goes on in that order.
    was_made_first = (job.folder / storage.CHECKPOINTS / f"trial of {UNPRUNED}").exists()
    if was_made_first or dynamic.bound < limit:
        unpruned = _trial(search, UNPRUNED, _try_unpruned)
        pruned = _pruned_for_speed(search, _bound_to_plan_with(unpruned, limit))
        return StageResult({}, _decide(search, [dense, dynamic, unpruned, *pruned]))

    likely_bound_of_ours = (dense.bound + dynamic.bound) / 2
    pruned = _pruned_for_speed(search, likely_bound_of_ours)
    if meeting := [verdict for verdict in pruned if verdict.highest_limit >= limit]:
        times = _times(search, [dense, dynamic, *pruned])
        # Our int8 alone would be about as fast as ONNX Runtime's.
        if any(times[verdict.name] < times[DYNAMIC] for verdict in meeting):
            notes = _decide(search, [dense, dynamic, *pruned])
            if notes["choice"] != DENSE:
                return StageResult({}, notes)
    # The step has another name than above, so that a resumed search comes this way again.
    unpruned = _trial(search, f"{UNPRUNED} after all", _try_unpruned)
    return StageResult({}, _decide(search, [dense, dynamic, unpruned, *pruned]))


def _within_size(search: Searching, dense: Verdict, dynamic: Verdict) -> report.Search:
    """Is `choose` under --megabytes."""
    request = search.job.request
    most_bytes = math.floor(1e6 * request.megabytes) - _ADDED_BYTES
    unpruned = _trial(search, UNPRUNED, _try_unpruned)
    ours = _until_it_fits(search, [unpruned], most_bytes)
    notes = _decide(search, [dense, dynamic, *ours], most_bytes) | {"most_bytes": most_bytes}
    if notes["choice"] == DENSE and dense.bytes > most_bytes:
        print(report.describe_candidates(notes), flush=True)
        is_int8_too_far = unpruned.highest_limit < search.limit
        raise UserError(
            f"No candidate both fits in {request.megabytes:g} MB and agrees on "
            f"{request.min_agreement}. Lower --min_agreement"
            + ("." if is_int8_too_far else ", or raise --megabytes.")
        )
    return notes


def _times(search: Searching, tried: list[Verdict]) -> dict[str, float]:
    """Times the candidates side by side, and all of them again once there is a further one."""
    files = {verdict.name: verdict.file for verdict in tried}
    _, stored = storage.read_checkpoint(search.job.folder, "timing") or ({}, {})
    if stored and not files.keys() <= stored.keys():
        storage.remove(search.job.folder / storage.CHECKPOINTS / "timing")
    return _step(search, "timing", lambda: StageResult({}, milliseconds(search.job, files))).notes


def _decide(
    search: Searching, tried: list[Verdict], most_bytes: int | None = None
) -> report.Search:
    """Times all that were `tried`, and tests ours from the best one on, until one holds.

    The best is the fastest, or with `most_bytes` the first that fits.
    """
    limit = search.limit
    verdicts = {verdict.name: verdict for verdict in tried}
    times = _times(search, tried)
    by_name = {verdict.name: verdict._asdict() | {"ms": times[verdict.name]} for verdict in tried}
    notes = {"limit": limit, "choice": DENSE, "candidates": by_name, "steps": search.seconds}

    ours = [verdict for verdict in tried if verdict.name not in (DENSE, DYNAMIC)]
    levels = {verdict.name: verdict.highest_limit for verdict in ours}
    preferred = search_rules.fastest_first(levels, times, limit)
    if most_bytes is not None:
        fitting = [verdict.name for verdict in ours if verdict.bytes <= most_bytes]
        preferred = [name for name in fitting if levels[name] >= limit]
    # Those that have failed the test in an earlier call go first, so that the notes say so.
    preferred.sort(key=lambda name: f"test of {name}" not in search.seconds)
    for name in preferred:
        on_test = _step(search, f"test of {name}", functools.partial(_test, search, verdicts, name))
        if on_test.notes["level"] >= limit:
            # A test that an earlier release stored has no scores.
            return notes | {"choice": name, "scores": on_test.notes.get("scores")}
        by_name[name]["fell_short"] = on_test.notes["figure"]
    return notes


def _pruned_for_speed(search: Searching, bound_of_int8: float) -> list[Verdict]:
    """Returns pruned candidates, in search of the fewest operations that meet the limit."""
    possible = search.job.budget.percents(candidates.uses_in_file(search.job))
    if not possible:
        print("Too few of this model's channels and heads can be removed, so none is pruned.")
    pruned = []
    bounds = {100: bound_of_int8}
    for _ in range(search.job.request.candidates):
        percent = search_rules.next_percent(bounds, search.limit, possible)
        if percent is None:
            break
        pruned.append(_prune_and_try(search, percent))
        bounds[percent] = _bound_to_plan_with(pruned[-1], search.limit)
    return pruned


def _until_it_fits(search: Searching, ours: list[Verdict], most_bytes: int) -> list[Verdict]:
    """Adds smaller candidates, until one fits and meets the limit."""
    job = search.job
    weights = job.weights()
    possible = job.budget.percents(uses={})
    while ours[-1].bytes > most_bytes or ours[-1].highest_limit < search.limit:
        last = ours[-1]
        # Fewer bits are the only loss that a later candidate may have less of. A miss in floats
        # counts as 8 bits.
        if last.highest_limit < search.limit and last.table_bits == 8:
            break
        can_prune = sum(verdict.percent < 100 for verdict in ours) < job.request.candidates
        files = {(verdict.percent, verdict.table_bits): verdict.bytes for verdict in ours}
        found = search_rules.next_to_fit(files, weights, most_bytes, possible if can_prune else ())
        if found is None:
            break
        percent, bits = found
        if percent < 100:
            ours = [*ours, _prune_and_try(search, percent, bits)]
        else:
            try_bits = functools.partial(_try_unpruned, table_bits=bits)
            ours = [*ours, _trial(search, _with_bits(UNPRUNED, bits), try_bits)]
    return ours


def _with_bits(name: str, table_bits: int) -> str:
    return f"{name}, {table_bits}-bit table" if table_bits < 8 else name


def _test(search: Searching, verdicts: Mapping[str, Verdict], name: str) -> StageResult:
    """Scores a candidate with all models that results.json has beside it, should it be chosen."""
    tested = verdicts[name]
    files = {"dense": DENSE_FILE, "dense, int8": verdicts[DYNAMIC].file}
    if UNPRUNED in verdicts.keys() - {name}:
        files["unpruned, int8"] = verdicts[UNPRUNED].file
    if tested.percent < 100:
        files["pruned"] = candidates.float_name(str(tested.percent))
    files["pruned, int8"] = tested.file

    # The first text goes last, since the others have fewer examples and fail more often.
    scores: dict[str, Any] = {}
    for text, scored in reversed(search.job.scored.items()):
        on_this_text = candidates.score(search.job._replace(scored={text: scored}), files)
        scores = on_this_text | scores  # In front, which restores the order of the texts.
        weakness = search_rules.weakest(scores, "pruned, int8")
        if weakness.level < search.limit:
            return StageResult({}, weakness._asdict())
    return StageResult({}, weakness._asdict() | {"scores": scores})


def stored_candidate(job: HubJob, percent: int) -> tuple[Candidate, bool]:
    """Returns a candidate that has met the limit, and whether it was distilled."""
    if percent == 100:
        return candidates.dense(job), False
    pruning_step, distillation_step = _steps_with_weights(percent)
    params, _ = storage.read_checkpoint(job.folder, distillation_step) or ({}, {})
    is_distilled = bool(params)
    if not is_distilled:
        params, _ = storage.read_checkpoint(job.folder, pruning_step) or ({}, {})
    if not params:
        raise UserError(f"{job.folder} has lost the weights of its choice. Use another --workdir.")
    return candidates.with_params(job, str(percent), params), is_distilled


def _bound_to_plan_with(verdict: Verdict, limit: float) -> float:
    if verdict.file == candidates.float_name(str(verdict.percent)) and not verdict.weakest:
        return verdict.agreement  # An earlier release judged only a sample, so its bound is low.
    if verdict.percent == 100 and verdict.cautious < limit:
        return verdict.highest_limit  # Caution alone must not end the search before it begins.
    return min(verdict.bound, verdict.cautious)


def _step(search: Searching, name: str, compute: Callable[[], StageResult]) -> StageResult:
    if name in search.seconds and (stored := storage.read_checkpoint(search.job.folder, name)):
        return StageResult(*stored)  # This run has passed it before, and so resumes nothing.
    result, search.seconds[name] = run.stage(search.job.folder, name, compute)
    return result


def _trial(search: Searching, title: str, make: Callable[[Searching], Verdict]) -> Verdict:
    """Makes and judges a candidate's files in a step of its own, and says how it did."""
    result = _step(search, f"trial of {title}", lambda: StageResult({}, make(search)._asdict()))
    verdict = Verdict(**result.notes)
    if verdict.name != DENSE:
        print(
            f"{verdict.name}: agrees on {verdict.agreement:.2%} of {verdict.examples:,} "
            f"examples, so on at least {verdict.bound:.2%}.",
            flush=True,
        )
    return verdict


def _verdict(search: Searching, name: str, percent: int, judgement: Judgement) -> Verdict:
    file, count, agreement, _ = judgement
    size = (search.job.folder / file).stat().st_size
    bound = scoring.lower_bound(agreement)
    return Verdict(name, percent, file, size, count, agreement.value, bound)


def _on_other_texts(search: Searching, file: str) -> dict[str, Judgement]:
    return {text: judge(search, file, part) for text, part in search.job.other_validation.items()}


def _on_all_texts(
    search: Searching, name: str, percent: int, first: Judgement, others: dict[str, Judgement]
) -> Verdict:
    """Only the first text has the examples to prove an agreement. The others must measure it."""
    scores = {text: found.scores for text, found in ({search.job.title: first} | others).items()}
    level, weakest = search_rules.weakest(scores, "candidate")

    # A candidate that just meets the limit on a few examples would often fail the test. So the
    # search aims higher, and has a larger candidate to step back to.
    cautious = level
    for other in others.values():
        if other.agreement.value < 1:  # It is NaN if there was nothing to agree on.
            halfway = (other.agreement.value + scoring.lower_bound(other.agreement)) / 2
            cautious = min(cautious, halfway)
    verdict = _verdict(search, name, percent, first)
    return verdict._replace(level=level, weakest=weakest, cautious=cautious)


def _try_dense(search: Searching) -> Verdict:
    """Only the dense model's answers tell how many examples count, such as those with an entity."""
    judgement = against_limit(search, DENSE_FILE)
    effective_examples = round(scoring.independent_trials(judgement.agreement))
    search_rules.check_enough_examples(effective_examples, search.limit)
    return _verdict(search, DENSE, 100, judgement)


def _try_dynamic(search: Searching) -> Verdict:
    file = candidates.dynamic_int8_file(search.job)
    return _verdict(search, DYNAMIC, 100, judge(search, file, search.job.validation))


def _try_unpruned(search: Searching, table_bits: int = 8) -> Verdict:
    return _try_in_int8(search, candidates.dense(search.job)._replace(table_bits=table_bits))


def _try_in_int8(search: Searching, candidate: Candidate) -> Verdict:
    percent = int(candidate.name)
    bits = candidate.table_bits
    name = _with_bits(UNPRUNED if percent == 100 else f"{percent}% in {UNPRUNED}", bits)
    file = candidates.int8_file(search.job, candidate)
    first = against_limit(search, file)
    others = _on_other_texts(search, file)
    return _on_all_texts(search, name, percent, first, others)._replace(table_bits=bits)


def _prune_and_try(search: Searching, percent: int, table_bits: int = 8) -> Verdict:
    budget = search.job.budget._replace(keep=admm.Structured(percent / 100))
    job = search.job._replace(budget=budget)
    pruning_step, distillation_step = _steps_with_weights(percent)
    pruned = _step(search, pruning_step, lambda: _prune(job, search.batches)).arrays

    def distill() -> StageResult:
        return StageResult(candidates.distill(job, pruned), {})

    distilled: Named = {}
    if job.request.distill_steps:
        distilled = _step(search, distillation_step, distill).arrays

    # After a kill, a discarded candidate has no weights left here. Its stored trial needs none.
    params = distilled or pruned
    try_pruned = functools.partial(_try_pruned, percent=percent, params=params, bits=table_bits)
    verdict = _trial(search, f"{percent}%", try_pruned)
    if verdict.highest_limit < search.limit:
        _discard_all_but_the_judged_file(search, verdict)
    return verdict


def _prune(job: HubJob, batches: Batches) -> StageResult:
    """Prunes with all that the earlier candidates have measured of the dense model."""
    memo, _ = storage.read_checkpoint(job.folder, _MEMO) or ({}, {})
    known = len(memo)
    result = candidates.prune(job, batches, memo)
    if len(memo) > known:
        storage.write_checkpoint(job.folder, _MEMO, memo, {"arrays": len(memo)})
    return result


def _try_pruned(search: Searching, percent: int, params: Named, bits: int) -> Verdict:
    """A model that misses the limit in floats already is not worth quantizing."""
    job = search.job
    candidate = candidates.with_params(job, str(percent), params)
    file = candidates.float_file(job, candidate)
    first = judge(search, file, job.validation)
    others = _on_other_texts(search, file)
    # Only the first text has spare examples, which might yet lift its agreement.
    misses_another = any(other.agreement.value < search.limit for other in others.values())
    if misses_another or search_rules.is_likely_to_miss(first.agreement, search.limit):
        return _on_all_texts(search, f"{percent}% in floats", percent, first, others)
    return _try_in_int8(search, candidate._replace(table_bits=bits))


def _discard_all_but_the_judged_file(search: Searching, verdict: Verdict) -> None:
    """That file is still timed. The steps stay without their weights, so they are not repeated."""
    folder = search.job.folder
    for step in _steps_with_weights(verdict.percent):
        if step in search.seconds:
            storage.write_checkpoint(folder, step, {}, {"seconds": search.seconds[step]})
    in_floats = candidates.float_name(str(verdict.percent))
    if verdict.file != in_floats:
        storage.remove(folder / in_floats)


def _steps_with_weights(percent: int) -> tuple[str, str]:
    return f"pruning to {percent}%", f"distillation at {percent}%"


def against_limit(search: Searching, file: str) -> Judgement:
    """Adds the spare examples to the validation split, if that alone leaves the case open."""
    job = search.job
    judgement = judge(search, file, job.validation)
    by_class = judgement.scores.get("classes", {}).get("candidate", {})
    has_rare_class = any(answers < _FEW_ANSWERS for _, answers in by_class.values())
    is_sure_to_meet = judgement.agreement.low >= search.limit and not has_rare_class
    is_likely_to_miss = search_rules.is_likely_to_miss(judgement.agreement, search.limit)
    if job.spare and not is_sure_to_meet and not is_likely_to_miss:
        return judge(search, file, job.validation, job.spare)
    return judgement


def judge(search: Searching, file: str, *parts: list[Example]) -> Judgement:
    job = search.job
    job.free_memory()
    dense = _remembering_dense(search)
    candidate = dense if file == DENSE_FILE else network.onnx_predictor(job.folder / file)
    scores = job.compare({"dense": dense, "candidate": candidate}, *parts, title="Validating")
    agreement = scoring.figure_of(scores, "candidate", "agreement")
    return Judgement(file, scores["examples"], agreement, scores)


def milliseconds(job: HubJob, files: Mapping[str, str]) -> dict[str, float]:
    """Times an example in each file. They take turns on each batch. One of them is "dense"."""
    job.free_memory()
    predictors = {name: network.onnx_predictor(job.folder / file) for name, file in files.items()}
    scores = job.compare(predictors, job.validation_sample(), title="Timing", timed=True)
    return {name: figures["ms"] for name, figures in scores["models"].items()}


def _remembering_dense(search: Searching) -> scoring.Predictor:
    """Returns the dense model's predictor, which reads and fills `search.dense_outputs`."""
    dense_outputs = search.dense_outputs

    @functools.cache
    def open_dense() -> scoring.Predictor:
        return network.onnx_predictor(search.job.folder / DENSE_FILE)

    room = _MOST_REMEMBERED_BYTES - sum(map(_bytes_of, dense_outputs.values()))

    def predict(batch: Batch) -> list[np.ndarray]:
        nonlocal room
        key = _digest(batch)
        if key in dense_outputs:
            return dense_outputs[key]
        outputs = open_dense()(batch)
        if _bytes_of(outputs) <= room:
            # The arrays themselves would keep the memory of their session alive.
            dense_outputs[key] = [output.copy() for output in outputs]
            room -= _bytes_of(outputs)
        return outputs

    return predict


def _bytes_of(outputs: list[np.ndarray]) -> int:
    return sum(output.nbytes for output in outputs)


def _digest(batch: Batch) -> bytes:
    digest = hashlib.sha256()
    for array in batch.values():
        digest.update(repr(array.shape).encode())
        digest.update(array.tobytes())
    return digest.digest()
