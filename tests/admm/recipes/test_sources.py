"""Getting a model, from a mock of the hub on this machine."""

import http.server
import threading

import pytest

from admm.jobs.errors import UserError
from admm.recipes import sources, storage
from tests.helpers import start

PROGRAM = """
import sys
from admm.jobs.errors import UserError
from admm.recipes import sources
for name in sys.argv[1:]:
    try:
        sources.locate(name, revision="v2" if "old" in name else "")
    except UserError as error:
        print(error)
"""


class Hub(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if "silent" in self.path:
            return
        gated = "gated" in self.path
        self.send_response(403 if gated else 404)
        absent = "RevisionNotFound" if "/revision/v2" in self.path else "RepoNotFound"
        self.send_header("X-Error-Code", "GatedRepo" if gated else absent)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def mock_hub(tmp_path, monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("HF_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield
        server.shutdown()


def test_a_wrong_id_a_gated_model_and_no_answer_each_get_one_line(mock_hub):
    wanted = {
        "a/wrong": "Check the id",
        "a/old": "no branch, tag or commit v2",
        "a/gated": "it is gated",
        "a/silent": "cannot be reached",
        "./a/b": "neither a file",
    }
    lines = start("-c", PROGRAM, *wanted).communicate()[0].splitlines()
    for line, cause in zip(lines, wanted.values(), strict=True):
        assert cause in line


def test_a_model_can_be_refused_before_its_weights_are_fetched(tmp_path, monkeypatch):
    fetched = []

    def download(name, allow_patterns, **_):
        fetched.extend(allow_patterns)
        return tmp_path

    def refuse(folder):
        raise UserError("Not this one.")

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    with pytest.raises(UserError, match="Not this one"):
        sources.locate("a/model", refuse)
    assert fetched and not any("safetensors" in pattern for pattern in fetched)


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("I/O error: No space left on device (os error 28)")

    def write_short(path):
        raise OSError("4096 requested and 12 written")

    monkeypatch.setattr("huggingface_hub.snapshot_download", fail)
    with pytest.raises(UserError, match="is full"):
        sources.locate("a/model")
    with pytest.raises(UserError, match="Could not write .*a.gguf.* Its disk has"):
        storage.write_output(tmp_path, "a.gguf", write_short)
