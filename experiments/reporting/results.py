"""How the results of a run are printed."""

from typing import Any

from admm import Summary
from admm.extend import Row

_FREE_CUT = 0.002  # About what 5,000 validation images resolve.
# The models that a run may have scored, by their keys in its results, in the order of their making.
_MODEL_LABELS = {
    "dense": "dense",
    "admm": "after ADMM",
    "cut": "after the cut",
    "unquantized": "retrained",
    "rounded": "if rounded",
    "pruned": "final",
}


def describe(results: dict[str, Any]) -> str:
    """Returns the paper's table, with the accuracies below it."""
    rows = {layer: Row(**row) for layer, row in results["layers"].items()}
    lines = ["", str(Summary(rows, tuple(results["warnings"]))), ""]
    # Only a convolution uses a weight more than once for each image.
    convolutions = {name: row for name, row in rows.items() if row.macs > row.weights}
    if convolutions:
        part = Summary(convolutions)
        fewer_macs = part.total.macs / max(part.total.macs_kept, 1)
        lines.append(
            f"Convolutions: {part.compression:.1f}× fewer weights, {fewer_macs:.1f}× fewer MACs."
        )
    if results["method"] == "admm":
        lines.append(_convergence(results))
    if "packed_bytes" in results:
        lines.append(f"pruned.packed takes {results['packed_bytes']:,} bytes.")
    lines.append(_accuracies(results))
    lines.append(f"Took {results['seconds']['total']:.0f} s.")
    return "\n".join(lines)


def _accuracies(results: dict[str, Any]) -> str:
    split = "test" if "test_accuracy" in results["pruned"] else "validation"
    parts = []
    for model, label in _MODEL_LABELS.items():
        accuracy = results.get(model, {}).get(f"{split}_accuracy")
        if accuracy is not None:
            parts.append(f"{label} {accuracy:.2%}")
    return f"{split.title()} accuracy on {results['dataset']}: {', '.join(parts)}."


def _convergence(results: dict[str, Any]) -> str:
    iterations = results["admm"]["iterations"]
    if results["admm"]["converged"]:
        return f"ADMM converged after {iterations} iterations."
    dense, uncut, cut = (results[key]["validation_accuracy"] for key in ("dense", "admm", "cut"))
    # A model that ADMM has ruined loses nothing more in the cut.
    if uncut - cut <= _FREE_CUT and cut > dense / 2:
        return f"ADMM ran all {iterations} iterations, and its cut was free on validation data."
    # Giving --rho_final would turn the steering of ρ off.
    is_steered = results["config"].get("steer_rho")
    advice = "more --steps_per_iteration" if is_steered else "a larger --rho_final"
    return f"ADMM did not converge in {iterations} iterations; try {advice}."
