import contextlib
import csv
import gzip
import io
import json

import pyarrow.parquet
import pytest

from admm.jobs.errors import UserError
from admm.recipes.texts import documents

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
        ("a.csv", b'text\n"a\nb', "lone quote in line 2"),
        ("a.csv", b"text\n", "holds no text"),
        ("a.parquet", b"PAR1...", "not whole Parquet"),
    ],
)
def test_mistakes_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=message):
        documents.read(tmp_path / name)


SENTENCES = [f"Film {number}, at last, was fine." for number in range(20)]
CLASSES = [str(number % 2) for number in range(20)]


def saved(folder, name, content):
    (folder / name).write_text(content, "utf-8")
    return folder / name


def rows(pattern, texts=SENTENCES):
    return "".join(pattern.format(*row) + "\n" for row in zip(texts, CLASSES, strict=True))


def json_lines(*records):
    return "\n".join(map(json.dumps, records))


@pytest.mark.parametrize("closing_row", [4, 15])
def test_stray_quotes_in_a_tsv_lose_no_row(tmp_path, capsys, closing_row):
    texts = list(SENTENCES)
    texts[3], texts[closing_row] = '"It began well.', 'And so it ended."'
    found = documents.read_labelled(
        saved(tmp_path, "a.tsv", "text\tlabel\n" + rows("{}\t{}", texts))
    )
    assert (found.texts, found.labels) == (texts, CLASSES)
    assert "line 5" in capsys.readouterr().out
    assert len(documents.earlier_reading(found).texts) == 20 - (closing_row - 3)


def test_a_quote_that_spans_two_cells_of_a_tsv(tmp_path):
    path = saved(tmp_path, "a.tsv", 'a\tb\tlabel\n"Yes.\tNo."\t1\n')
    assert documents.read_labelled(path, "a,b")[:3] == (['"Yes.'], ["1"], ['No."'])


def test_a_csv_keeps_its_quoting_but_tells_of_swallowed_rows(tmp_path, capsys):
    texts = [f"Film {number}" for number in range(20)]
    texts[3], texts[15] = '"It began', 'It ended"'
    assert len(documents.read(saved(tmp_path, "a.csv", "text,label\n" + rows("{},{}", texts)))) == 8
    assert "lines 5 to 17" in capsys.readouterr().out
    path = saved(tmp_path, "b.csv", 'id,text\n1,"Hello\nworld, bye"\n')
    assert documents.read(path) == ["Hello\nworld, bye"]
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("Film reviews\n\ntext\tlabel\n", "{}\t{}"),
        ("sentence\tlabel\n", "{}\t{}"),
        ("Details\tRating\nsentence\tlabel\n", "{}\t{}"),
        ("Label,Review\n", '{1},"{0}"'),
        ("", "{}\t{}"),
        ("", "{};{}"),
        ("", "{},{}"),
        ("", "{1}\t{0}"),
        ("", "__label__{1} {0}"),
    ],
)
def test_labelled_records_in_a_txt_file_are_not_prose(tmp_path, above, row):
    content = above + rows(row)
    found = documents.read_labelled(saved(tmp_path, "a.txt", content))
    assert (found.texts, found.labels) == (SENTENCES, CLASSES)
    assert documents.earlier_reading(found) == documents.Texts([content.strip()], None)


@pytest.mark.parametrize(
    "line",
    ["{}", "\t{}", "Well, hello {1}", "Yes, {0}", "Anna: {0}", "{} It cost 1,00{}.", "{} So, fine"],
)
def test_regular_prose_stays_prose(tmp_path, capsys, line):
    found = documents.read_labelled(saved(tmp_path, "a.txt", rows(line)))
    assert found.texts == [rows(line).strip()]
    assert documents.earlier_reading(found, {0: "a", 1: "b"}) is found
    assert capsys.readouterr().out == ""


def test_a_table_within_prose_leaves_it_prose(tmp_path):
    markdown = "|name|label|\n|-|-|\n" + rows("|{}|{}|")
    assert documents.read_labelled(saved(tmp_path, "a.md", markdown)).is_prose
    table_first = "name\tlabel\n" + 20 * rows("{}\t{}") + 20 * rows("{}")
    assert documents.read_labelled(saved(tmp_path, "a.txt", table_first)).is_prose


def test_a_table_that_cannot_be_made_out_gets_a_note(tmp_path, capsys):
    assert documents.read_labelled(saved(tmp_path, "a.txt", rows("{0}\t{1}\t{0}"))).is_prose
    assert "no header" in capsys.readouterr().out


def test_tagged_words_give_sentences(tmp_path):
    sentence = "Anna NNP B-PER\nsaw VBD O\nNew NNP B-LOC\nYork NNP I-LOC\n\n"
    path = saved(tmp_path, "train.txt", "-DOCSTART- -X- O\n\n" + sentence * 3)
    assert documents.read(path) == ["Anna saw New York"] * 3


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", json_lines({"text": "a", "label": 1}, {"text": "b"})),
        ("a.jsonl", json_lines({"text": "a", "labels": 1}, {"text": "b", "labels": None})),
        ("a.csv", "text,label\na,1\nb, \n"),
    ],
)
def test_a_record_without_a_label_leaves_the_others_theirs(tmp_path, name, content):
    found = documents.read_labelled(saved(tmp_path, name, content))
    assert int(found.labels[0]) == 1 and found.labels[1] is None
    assert documents.earlier_reading(found, {0: "no", 1: "yes"}).labels is None


def test_named_columns_of_labels(tmp_path):
    path = saved(tmp_path, "a.csv", "text,toxic,rude\na,1,0\nb,,\n")
    assert documents.read_labelled(path, "", "Rude").labels == ["0", None]
    assert documents.read_labelled(path, "", "toxic,rude").labels[0] == {"toxic": "1", "rude": "0"}
    with pytest.raises(UserError, match="has no 'stars'"):
        documents.read_labelled(path, "", "stars")


SQUAD = {"data": [{"paragraphs": [{"context": text, "qas": [{"question": "q"}]} for text in "ab"]}]}


@pytest.mark.parametrize(
    ("name", "content", "labels"),
    [
        ("a.csv", "question,context\nq,a\nalone,\nq,b\n", None),
        ("a.txt", "Context\tlabel\tQuestion\na\t1\tq\nb\t0\tq\n", ["1", "0"]),
        ("a.jsonl", json_lines({"question": "q", "context": ["a", "b"], "label": [1, 0]}), [1, 0]),
        ("squad.json", json.dumps(SQUAD), None),
    ],
)
def test_pairs(tmp_path, name, content, labels):
    path = saved(tmp_path, name, content)
    found = documents.read_labelled(path, "question, context")
    assert (found.texts, found.paired, found.labels) == (["q", "q"], ["a", "b"], labels)
    assert documents.read(path, "question,context") == ["q\na", "q\nb"]


def test_commas_in_the_flag_for_columns(tmp_path):
    path = saved(tmp_path, "a.csv", 'a,b,c,"Review, full"\n1,2,3,Fine\n')
    assert documents.read(path, "Review, full") == ["Fine"]
    with pytest.raises(UserError, match="one or two"):
        documents.read(path, "a,b,c")
    with pytest.raises(UserError, match="no column 'a,d'"):
        documents.read(path, "a,d")
    with pytest.raises(UserError, match="no pair"):
        documents.read(saved(tmp_path, "a.json", '["a", "b"]'), "a,b")


def test_other_texts_need_not_have_the_named_columns_but_must_be_whole(tmp_path):
    def read(*paths):
        names = ",".join(map(str, paths))
        return documents.read_others(names, "review", contextlib.ExitStack(), "stars")

    found = read(saved(tmp_path, "a.csv", "review\nFine\n"), saved(tmp_path, "b.txt", "Prose."))
    assert {name: texts.texts for name, texts in found.items()} == {
        "a.csv": ["Fine"],
        "b.txt": ["Prose."],
    }
    with pytest.raises(UserError, match="lone quote in line 3"):
        read(saved(tmp_path, "c.csv", 'review,label\nFine,1\n"Dull,0\nWarm,1\n'))
    with pytest.raises(UserError, match="no column 'review'"):
        read(saved(tmp_path, "d.csv", "body\nFine\n"))


def test_files_of_one_name_get_titles_without_their_paths(tmp_path):
    (tmp_path / "other").mkdir()
    paths = saved(tmp_path, "a.txt", "One."), saved(tmp_path / "other", "a.txt", "Two.")
    found = documents.read_others(",".join(map(str, paths)), "", contextlib.ExitStack())
    assert list(found) == ["a.txt", "a.txt (2)"]
