"""Source code, manuals and text in many languages, from wheels that were made for other ends."""

import fnmatch
import hashlib
import inspect
import itertools
import json
import re
import zipfile
from collections.abc import Iterable

# The most written languages after English, and one for each other common script.
_LOCALES = "de fr es pt_BR it nl pl tr id vi ru el ar hi ja ko zh_Hans zh_Hant".split()
_DIALOGUE_LANGUAGES = (
    "german french spanish portuguese italian dutch turkish russian hindi japanese korean chinese"
).split()
_BYTES_OF_EACH_LANGUAGE = 12_000
_PASSAGE_BYTES = 250  # A window of tokens holds two or three passages.
_SHORTEST_MESSAGE_BYTES = 40  # Shorter ones are labels, not sentences.
_BYTES_BY_SUFFIX = {".py": 400_000, ".js": 200_000, ".html": 100_000, ".css": 50_000}
_DOCSTRING = re.compile(r'(?s)"""(.*?)"""')


def web_code(archive: zipfile.ZipFile) -> bytes:
    """Returns Django's Python, JavaScript, HTML and CSS, in the shares of `_BYTES_BY_SUFFIX`."""
    sources = []
    for suffix, size in _BYTES_BY_SUFFIX.items():
        # Other people's libraries are minified, and the locales are tables.
        files = _files(archive, f"*{suffix}", but=("/vendor/", "/locale/"))
        sources += _first_bytes(_shuffled(source[:8000] for source in files), size)
    return "\n".join(sources).encode()


def docstrings(archive: zipfile.ZipFile) -> bytes:
    """Returns the paragraphs of gensim's docstrings, each once: technical prose with examples."""
    paragraphs = []
    for source in _files(archive, "*.py", but=("/test/",)):
        for docstring in _DOCSTRING.findall(source):
            paragraphs += inspect.cleandoc(docstring).split("\n\n")
    return "\n\n".join(dict.fromkeys(paragraphs)).encode()


def code_without_docstrings(archive: zipfile.ZipFile) -> bytes:
    sources = _files(archive, "*.py", but=("/test/",))
    return "\n".join(_DOCSTRING.sub("", source) for source in sources).encode()


def translated_messages(archive: zipfile.ZipFile) -> bytes:
    """Returns the sentences of Django's interface, in the languages of `_LOCALES`."""
    lines_by_language = []
    for locale in _LOCALES:
        sentences = []
        for catalogue in _files(archive, f"*/locale/{locale}/*.po"):
            sentences += _translations(catalogue)
        # Shuffled, so that the languages do not all say the same.
        lines_by_language.append(_shuffled(set(sentences)))
    return _in_turns(lines_by_language)


def dialogues(archive: zipfile.ZipFile) -> bytes:
    """Returns ChatterBot's small talk, in the languages of `_DIALOGUE_LANGUAGES`."""
    return _in_turns([_dialogue_lines(language, archive) for language in _DIALOGUE_LANGUAGES])


def dialogues_in(language: str, archive: zipfile.ZipFile) -> bytes:
    return "\n".join(_dialogue_lines(language, archive)).encode()


def _translations(catalogue: str) -> list[str]:
    """Returns the translated sentences in a .po file, without those that have markup or gaps.

    A translation is the keyword `msgstr` and then quoted strings, which are joined.
    """
    sentences = []
    for strings in re.findall(r'(?m)^msgstr ((?:".*"\n)+)', catalogue)[1:]:  # After the header.
        sentence = "".join(json.loads(string, strict=False) for string in strings.splitlines())
        is_plain = not re.search(r"[%{<]", sentence)
        if is_plain and len(sentence.encode()) >= _SHORTEST_MESSAGE_BYTES:
            sentences.append(" ".join(sentence.split()))
    return sentences


def _dialogue_lines(language: str, archive: zipfile.ZipFile) -> list[str]:
    """Returns what is said in a language's files, each line once. They are lists in YAML."""
    lines = []
    for listing in _files(archive, f"*/data/{language}/*.yml"):
        _, _, conversations = listing.partition("conversations:")
        for entry in re.split(r"(?m)^ *(?:- +)+", conversations):
            lines.append(" ".join(entry.split()).strip("'\""))
    return [line for line in dict.fromkeys(lines) if line]


def _in_turns(lines_by_language: list[list[str]]) -> bytes:
    """Lets the languages take turns in short passages, so that a few windows hold most of them."""
    passages_by_language = []
    for lines in lines_by_language:
        passages = [""]
        for line in _first_bytes(lines, _BYTES_OF_EACH_LANGUAGE):
            if len(passages[-1].encode()) >= _PASSAGE_BYTES:
                passages.append("")
            passages[-1] += f"{line}\n"
        passages_by_language.append(passages)

    rounds = itertools.zip_longest(*passages_by_language, fillvalue="")
    return "".join(itertools.chain.from_iterable(rounds)).encode()


def _files(archive: zipfile.ZipFile, pattern: str, but: tuple[str, ...] = ()) -> list[str]:
    """Reads the files whose paths match `pattern`, and have none of `but` in them."""
    contents = []
    for name in sorted(archive.namelist()):
        if fnmatch.fnmatchcase(name, pattern) and not any(part in name for part in but):
            contents.append(archive.read(name).decode().replace("\r\n", "\n"))
    return contents


def _shuffled(texts: Iterable[str]) -> list[str]:
    """Sorts by hash, which gives the same order in every version of Python and NumPy."""
    return sorted(texts, key=lambda text: hashlib.sha256(text.encode()).digest())


def _first_bytes(texts: list[str], size: int) -> list[str]:
    """Returns the first texts, until they have `size` bytes together."""
    taken = []
    for text in texts:
        if size <= 0:
            break
        taken.append(text)
        size -= len(text.encode())
    return taken
