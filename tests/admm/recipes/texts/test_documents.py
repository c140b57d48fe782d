import contextlib
import csv
import gzip
import io
import json
import tracemalloc
import zipfile

import pyarrow.parquet
import pytest

from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.recipes.texts import documents, formats

TEXTS = ['He said "no, thanks"; then left.', "Два\nрядки", "tab\tand café"]
RECORDS = [{"id": i, "Text": text} for i, text in enumerate(TEXTS)]


def table(separator, above=""):
    writer = csv.DictWriter(file := io.StringIO(), ["id", "Text"], delimiter=separator)
    writer.writeheader()
    writer.writerows(RECORDS)
    return above + file.getvalue().replace("\r\n", "\n")


FILES = {
    "a.jsonl": "\n\n".join(map(json.dumps, RECORDS)),
    "a.ndjson": "\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS),
    "a.json": json.dumps(RECORDS, indent=2),
    "strings.json": json.dumps(TEXTS),
    "wrapped.json": json.dumps({"version": 1, "data": RECORDS}),
    "columns.json": json.dumps({"id": [0, 1, 2], "text": TEXTS}),
    "pandas.json": json.dumps({"text": dict(enumerate(TEXTS))}),
    "a.csv": table(","),
    "semicolons.CSV": table(";", "sep=;\n"),
    "titled.csv": table(",", "Reviews of 2020,\n,\n") + ",\n",
    "a.tsv": table("\t"),
    "bars.csv": table("|"),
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
    "prose", ["Text\nA heading, and more.", "[1] A note.", "{Braces} open it.", "\tWell, hello."]
)
def test_prose_is_one_record(tmp_path, capsys, prose):
    (tmp_path / "a.txt").write_text(prose + "\n")
    assert documents.read(tmp_path / "a.txt") == [prose.strip()]
    assert capsys.readouterr().out == ""


WESTERN = [
    "Café",
    "€12,50",
    "It’s “great” – really…",
    "Très déçu, à éviter",
    "Ein großer Spaß für alle",
    "¿Qué pasó? ¡Increíble!",
    "Hyvää päivää",
    "Crème brûlée™",
]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("plain_rows", [0, 500])
@pytest.mark.parametrize("text", WESTERN)
def test_a_csv_from_excel_however_short_or_plain(tmp_path, capsys, encoding, plain_rows, text):
    texts = ["A plain row"] * plain_rows + [text]
    content = "text;label\r\n" + "".join(f"{text};1\r\n" for text in texts)
    (tmp_path / "a.csv").write_bytes(content.encode(encoding))
    assert documents.read(tmp_path / "a.csv") == texts
    assert ("Windows-1252" in capsys.readouterr().out) == (encoding == "cp1252")


def test_a_code_page_that_looks_like_windows_1252_is_shown(tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes("text\nTen film je skvěle natočen".encode("cp1250"))
    documents.read(tmp_path / "a.csv")
    assert "read as Windows-1252, as in 'skvìle'" in capsys.readouterr().out


def workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("xl/workbook.xml"), "<workbook/>")
    return file.getvalue()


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
        ("a.csv", "text\nОтличный фильм, всем советую".encode("cp1251"), "save it as UTF-8"),
        ("a.csv", "text\n这部电影很好看，值得推荐".encode("gbk"), "save it as UTF-8"),
        ("a.xlsx", workbook(), "UTF-8 text or CSV"),
        ("a.txt", b"", "holds no text"),
        ("a.csv", b"", "no column 'text'"),
        ("a.txt", "text".encode("utf-16-le"), "save it as UTF-8"),
        ("a.jsonl.gz", gzip.compress(b"{}", mtime=0), "Unpack it"),
        ("a.jsonl", b'\n{"text": "a"}\n{"body": "b"}', "line 3, has no 'text', but body"),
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
    "content",
    [
        json_lines(*RECORDS),
        json.dumps(RECORDS, indent=2),
        table(";"),
        rows("{}\t{}"),
        "EU B-ORG\nsays O",
        "__label__pos Fine.",
    ],
)
def test_records_under_another_suffix_are_prose_and_a_note_says_so(tmp_path, capsys, content):
    path = saved(tmp_path, "a.txt", content)
    assert documents.read_labelled(path) == ([content.strip()], None, None)
    assert "is read as prose" in capsys.readouterr().out
    with pytest.raises(UserError, match="is prose.*need the suffix"):
        documents.read(path, "text")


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
        ("a.tsv", "Context\tlabel\tQuestion\na\t1\tq\nb\t0\tq\n", ["1", "0"]),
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


def test_utf_8_that_was_cut_within_a_character_is_not_taken_for_windows_1252(tmp_path):
    (tmp_path / "a.txt").write_bytes("The café’s open.\nIt’".encode()[:-1])
    with pytest.raises(UserError, match="is UTF-8, but line 2"):
        documents.read(tmp_path / "a.txt")


def test_a_missing_file_or_a_folder_is_the_users_error(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(UserError, match="There is no file"):
            documents.read(path)


def test_a_long_cell_leaves_the_callers_limit_on_cells_alone(tmp_path):
    limit = csv.field_size_limit()
    assert documents.read(saved(tmp_path, "a.csv", "text\n" + "a" * 200_000)) == ["a" * 200_000]
    assert csv.field_size_limit() == limit == 131_072


def write_records(path, texts):
    rows = [{"text": text, "label": number * 2 // len(texts)} for number, text in enumerate(texts)]
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    elif path.suffix == ".csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, ["text", "label"])
            writer.writeheader()
            writer.writerows(rows)
    else:
        lines = [json.dumps(row, ensure_ascii=False) for row in rows]
        content = "\n".join(lines) if path.suffix == ".jsonl" else f"[{','.join(lines)}]"
        path.write_text(content, "utf-8")
    return path


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet"])
def test_of_a_large_sorted_file_whole_records_are_read_from_all_parts(
    tmp_path, monkeypatch, suffix
):
    texts = [
        f'Größe {number},\nsaid "she", 1\nand more,0\nthen {number}.' for number in range(20_000)
    ]
    monkeypatch.setattr(formats, "_MOST_BYTES", 100_000)
    found = documents.read_labelled(write_records(tmp_path / f"a{suffix}", texts))
    assert 500 < len(found.texts) < 3000 and set(found.texts) < set(texts)
    assert sum(map(int, found.labels)) / len(found.labels) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".json", ".parquet"])
@pytest.mark.parametrize(
    "texts", [["a"] * 5000, ["🙂" + "word " * 200] * 500], ids=["tiny", "wide"]
)
def test_a_reader_takes_no_more_memory_than_it_asks_for(tmp_path, monkeypatch, suffix, texts):
    path, asked = write_records(tmp_path / f"a{suffix}", texts), []
    monkeypatch.setattr(memory, "require", lambda size, *_: asked.append(size))
    documents.read(path)  # This imports what it needs.
    tracemalloc.start()
    documents.read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < max(asked) < 10 * peak


def test_several_files_are_read_as_one(tmp_path):
    contents = {"a.txt": "one\ntwo", "b.txt": "three", "c,d.csv": "text\nsix\nseven"}
    contents["e.csv"] = "text,label\nfour,1\nfive,0"
    for name, content in contents.items():
        (tmp_path / name).write_text(content)

    def read(*names):
        return documents.read_as_one(",".join(str(tmp_path / name) for name in names), "", None)

    assert read("a.txt", "b.txt") == (["one\ntwo\nthree"], None, None)
    assert read("a.txt", "e.csv") == (["one", "two", "four", "five"], [None, None, "1", "0"], None)
    assert read("c,d.csv").texts == ["six", "seven"]
    with pytest.raises(UserError, match="absent.txt"):
        read("a.txt", "absent.txt")
