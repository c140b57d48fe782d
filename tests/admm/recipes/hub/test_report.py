import pytest

from admm.recipes.hub import report


def search(choice="50% in our int8", unpruned_bound=0.985):
    fields = "agreement", "bound", "ms"
    tried = {
        "dense": (1.0, 0.998, 10),
        "ONNX Runtime's int8": (0.98, 0.972, 4),
        "our int8": (0.99, unpruned_bound, 3.2),
        "50% in our int8": (0.98, 0.974, 2),
        "45% in our int8": (0.971, 0.966, 1.6),
        "25% in floats": (0.9, 0.88, 2.5),
    }
    by_name = {}
    for name, values in tried.items():
        by_name[name] = dict(zip(fields, values, strict=True)) | {"examples": 1706, "bytes": 5e6}
    return {"limit": 0.97, "choice": choice, "candidates": by_name}


def run(on_test):
    def scores(of_choice):
        agreements = {"dense": 1, "dense, int8": 0.98, "unpruned, int8": 0.99}
        agreements["pruned, int8"] = of_choice
        models, intervals = {}, {}
        for (name, agreement), ms in zip(agreements.items(), (12, 6, 4, 2), strict=True):
            models[name] = {"agreement": agreement, "ms": ms}
            intervals[name] = {"agreement": [agreement - 0.01, agreement + 0.01]}
        return {"examples": 9, "models": models, "intervals": intervals}

    counts = {"parameters": 1, "nonzero": 1, "bytes": 7e6}
    return {
        "model": "someone/bert",
        "task": "text classifier",
        "config": {"split": "test", "keep": "structured:50%", "int8": True},
        "int8": "admm",
        "models": dict.fromkeys(scores(1)["models"], counts),
        "scores": {"films": scores(on_test), "news": scores(0.9)},
        "search": search(),
    }


def test_each_candidate_gets_its_verdict_in_the_order_of_speed():
    described = report.describe_search(search())
    rows = [line.split("|") for line in described.splitlines()[2:8]]
    assert [(row[6].strip(), row[8].strip()) for row in rows] == [
        ("1.00×", "for comparison"),
        ("2.50×", "for comparison"),
        ("3.12×", "meets the limit"),
        ("4.00×", "misses the limit"),
        ("5.00×", "chosen"),
        ("6.25×", "too close to tell"),
    ]
    assert "2.00 times as fast as ONNX Runtime's int8" in described


def test_a_dense_result_comes_with_its_reason():
    assert "None of ours meets the limit of 97%" in report.describe_search(search("dense", 0.96))
    assert "None of ours that agrees on 97% is faster" in report.describe_search(search("dense"))


@pytest.mark.parametrize(("on_test", "verdict"), [(0.969, "FALLS SHORT of"), (0.97, "meets")])
def test_the_table_says_whether_the_test_split_bears_the_choice_out(on_test, verdict):
    described = report.describe(run(on_test))
    assert f"On the test split of films, the choice {verdict} 97%" in described
    assert "On the test split of news, the choice FALLS SHORT" in described


def test_the_int8_of_an_earlier_release_is_not_called_ours():
    results = run(0.98)
    assert report.served_column(results) == "pruned, our int8"
    del results["int8"]
    assert report.served_column(results) == "pruned, int8"


def test_the_plot_rings_the_choice():
    [axes] = report.search_figure(search(), "bert").axes
    [ring] = [line for line in axes.lines if line.get_label() == "the choice"]
    assert ring.get_xydata().tolist() == [[5, 98]]
    assert {text.get_text(): text.xy for text in axes.texts}["ONNX Runtime's int8"] == (2.5, 98)


def test_a_model_that_an_earlier_release_stored_under_two_names_has_one_column():
    results = run(0.98) | {"distilled": False}
    del results["search"]
    results["config"]["keep"] = "100%"
    tables = [results["models"]]
    for scores in results["scores"].values():
        tables += [scores["models"], scores["intervals"]]
    for table in tables:
        del table["unpruned, int8"]
        table["pruned"] = table["undistilled"] = table["dense"]
    titles = report.describe(results).splitlines()[0]
    assert "pruned" not in titles and "undistilled" not in titles and "our int8" in titles
