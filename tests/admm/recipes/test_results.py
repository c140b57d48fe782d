import json

from admm.recipes import results


def run(method, seed, split="test", **accuracies):
    scores = {
        name: {"accuracy": accuracy, "ms": 6 if name == "dense" else 3 - seed}
        for name, accuracy in {"dense": 0.9, **accuracies}.items()
    }
    return {
        "model": "bert",
        "task": "text classifier",
        "method": method,
        "seed": seed,
        "config": {"split": split, "keep": "structured:50%"},
        "models": {name: {"bytes": 2e6} for name in scores},
        "scores": {"films": {"models": scores}},
    }


def test_a_row_lists_the_seeds_that_scored_its_model_on_the_test_split(tmp_path):
    runs = [
        run("osscar", 0, undistilled=0.4, pruned=0.5),
        run("admm", 1, pruned=0.8),
        run("admm", 0, pruned=0.7),
        run("admm", 2, "validation", pruned=0.1),
    ]
    (path := tmp_path / "hub.jsonl").write_text("\n".join(map(json.dumps, runs)))
    assert [list(row.values()) for row in results.hub(path, "classifier", ["accuracy"])] == [
        ["dense", "90.00", "2", "1.00"],
        ["50%, ours", "70.00, 80.00", "2", "2.00, 3.00"],
        ["50%, OSSCAR", "40.00", "2", "2.00"],
        ["50%, OSSCAR, distilled", "50.00", "2", "2.00"],
    ]


def test_the_table_of_tasks_gives_agreement_with_its_interval(tmp_path):
    figures = {"dense": {"agreement": 1, "recall": 0.9, "ms": 6}}
    figures["pruned"] = {"agreement": 0.8, "recall": 0.85, "ms": 4}
    scores = {"models": figures, "intervals": {"pruned": {"agreement": [0.7, 0.875]}}}
    record = run("admm", 0) | {"task": "retriever", "scores": {"pairs.csv": scores}}
    (path := tmp_path / "tasks.jsonl").write_text(json.dumps(record))
    [row] = results.tasks(path)
    assert list(row.values()) == [
        "`bert`",
        "pairs.csv",
        "the same best passage",
        "80.00% (70.0 to 87.5)",
        "recall 85.0% (dense 90.0%)",
        "1.50",
    ]
