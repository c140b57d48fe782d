import pytest

from experiments.reporting import gguf_results


def rows_of(method, megabytes, divergences, model="A", ratio=None):
    labels = {"Model": model, "Type": "Q4_0", "Method": method, "Run": "", "MB": megabytes}
    rows = []
    for text, divergence in divergences.items():
        rows.append({**labels, "Text": text, "KL": divergence, gguf_results.RATIO: ratio})
    return rows


def test_each_file_has_a_row_and_a_point():
    rows = rows_of("ADMM", 92.04, {"news": 0.1, "code": 0.3}, ratio=0.5)
    rows += rows_of("ADMM", 80, {"news": 0.4, "code": 0.6})
    rows += rows_of(gguf_results.SAME_TYPES, 92, {"news": 0.2})
    assert gguf_results.table(rows, labels=[]) == [
        {"MB": "92.0", "news": "0.100 (0.50)", "code": "0.300 (0.50)"},
        {"MB": "80.0", "news": 0.4, "code": 0.6},
        {"MB": "92.0", "news": 0.2, "code": ""},
    ]
    [curve] = gguf_results.plot(rows).axes[0].lines
    assert curve.get_xydata().ravel().tolist() == pytest.approx([80, 0.5, 92.04, 0.2])


def test_a_record_keeps_the_other_models(tmp_path):
    path = tmp_path / "gguf.json"
    for model, divergence in (("A", 1), ("B", 2), ("A", 3)):
        gguf_results.record(path, rows_of("ADMM", 92, {"news": divergence}, model))
    assert [row["KL"] for row in gguf_results.read(path)] == [2, 3]
