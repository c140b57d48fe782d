import json

from experiments.reporting import pretrained


def run(method, seed, split="test", **accuracies):
    scores = {
        name.replace("_", ", "): {"accuracy": accuracy, "ms": 6 if name == "dense" else 3 - seed}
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
        run("osscar", 0, pruned=0.5),
        run("admm", 1, pruned=0.8, dense_int8=0.85),
        run("admm", 0, pruned=0.7),
        run("admm", 2, "validation", pruned=0.1),
    ]
    (path := tmp_path / "hub.jsonl").write_text("\n".join(map(json.dumps, runs)))
    assert [list(row.values()) for row in pretrained.hub(path, "classifier", ["accuracy"])] == [
        ["dense", "90.00", "2", "1.00"],
        ["dense, int8", "85.00", "2", "3.00"],
        ["50%, ours, distilled", "70.00, 80.00", "2", "2.00, 3.00"],
        ["50%, OSSCAR, distilled", "50.00", "2", "2.00"],
    ]
    [headline] = pretrained.hub_headlines(path)
    assert headline[1:] == [
        "ONNX: 2.5× as fast, on films",
        "distillation",
        "90.00",
        "75.00 ± 7.07",
        "50.00",
    ]
