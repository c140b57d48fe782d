import csv
import gzip
import io
import json

import pyarrow.parquet
import pytest

from experiments.host.errors import UserError
from experiments.pretrained import documents
from experiments.pretrained.llama import tokenizer

TEXTS = ['He said "no, thanks"; then left.', "Два\nрядки", "tab\tand café"]
RECORDS = [{"id": i, "Text": text} for i, text in enumerate(TEXTS)]


def table(separator, above=""):
    writer = csv.DictWriter(file := io.StringIO(), ["id", "Text"], delimiter=separator)
    writer.writeheader()
    writer.writerows(RECORDS)
    return above + file.getvalue().replace("\r\n", "\n")


FILES = {
    "a.jsonl": "\n\n".join(map(json.dumps, RECORDS)),
    "lines.txt": "\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS),
    "a.json": json.dumps(RECORDS, indent=2),
    "strings.json": json.dumps(TEXTS),
    "wrapped.json": json.dumps({"version": 1, "data": RECORDS}),
    "columns.json": json.dumps({"id": [0, 1, 2], "text": TEXTS}),
    "pandas.json": json.dumps({"text": dict(enumerate(TEXTS))}),
    "a.csv": table(","),
    "semicolons.CSV": table(";", "sep=;\n"),
    "titled.csv": table(",", "Reviews of 2020,\n,\n") + ",\n",
    "a.tsv": table("\t"),
    "table.txt": table("\t"),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("encoding", "end"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("utf-32", "\n")],
)
def test_records_however_they_were_saved(tmp_path, name, encoding, end):
    (tmp_path / name).write_bytes(FILES[name].replace("\n", end).encode(encoding))
    assert documents.read(tmp_path / name) == TEXTS


@pytest.mark.parametrize(
    "prose", ["Text\nA heading, and more.", "[1] A note.", "{Braces} open it."]
)
def test_prose_is_one_record(tmp_path, prose):
    (tmp_path / "a.txt").write_text(prose + "\n")
    assert documents.read(tmp_path / "a.txt") == [prose]


def test_parquet_chats_and_bare_quotes(tmp_path):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(RECORDS), tmp_path / "a.parquet")
    assert documents.read(tmp_path / "a.parquet") == TEXTS
    parts = [{"type": "image", "url": "x"}, {"type": "text", "text": "Hi"}]
    chats = [
        {"messages": [{"role": "user", "content": parts}, {"role": "assistant", "content": "Yes"}]},
        {"conversations": [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Yes"}]},
    ]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, chats)))
    assert documents.read(tmp_path / "a.jsonl") == ["Hi\nYes"] * 2
    (tmp_path / "a.tsv").write_text('sentence\tlabel\n"Up" is good\t1\n')
    assert documents.read(tmp_path / "a.tsv", "sentence") == ['"Up" is good']


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "café".encode("cp1252"), "save it as UTF-8"),
        ("a.txt", "text".encode("utf-16-le"), "save it as UTF-8"),
        ("a.jsonl.gz", gzip.compress(b"{}", mtime=0), "is gzip"),
        ("a.jsonl", b'{"text": "a"}\n{"body": "b"}', "line 2, has no 'text', but body"),
        ("a.jsonl", b'{"text": "a"}\n{"text": "b', "not whole JSON.*line 2"),
        ("a.jsonl", b'{"text": 5}', "not text or a chat"),
        ("a.csv", b"id,review\n1,a", "no column 'text'.*--text_column"),
        ("a.csv", b"id,text\n1,a, b", "line 2, has more cells"),
        ("a.csv", b'text\n"a\nb', "lone quote"),
        ("a.csv", b"text\n", "holds no text"),
        ("a.parquet", b"PAR1...", "not whole Parquet"),
    ],
)
def test_mistakes_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=message):
        documents.read(tmp_path / name)


def test_of_equal_scores_the_leftmost_pair_is_joined():
    tokens = ["<unk>", "bc", "ab", "a", "b", "c", "▁"]
    fields = {"model": "llama", "tokens": tokens, "scores": [-1000.0] * len(tokens)}
    assert [tokens[i] for i in tokenizer.from_gguf(fields, "").encode("abc")] == ["▁", "ab", "c"]
