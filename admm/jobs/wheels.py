"""Data that a package index serves inside a wheel."""

import hashlib
import io
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from admm.jobs.errors import UserError

_TIMEOUT_SECONDS = 30


def download(requirement: str, sha256: str, *options: str) -> zipfile.ZipFile:
    """Fetches one wheel and checks its hash. It is never installed, and none of it runs."""
    # pip knows the user's index, proxy and certificates. --only-binary rules out setup scripts.
    command = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:"]
    command += ["--no-input", "--disable-pip-version-check", "--retries=1"]
    command.append(f"--timeout={_TIMEOUT_SECONDS}")
    with tempfile.TemporaryDirectory() as folder:
        command += [*options, requirement, "--dest", folder]
        pip = subprocess.run(command, capture_output=True, text=True)
        if pip.returncode:
            last_line = pip.stderr.strip().rpartition("\n")[2]
            raise UserError(last_line or "pip failed")
        wheel = next(Path(folder).glob("*.whl")).read_bytes()
    if hashlib.sha256(wheel).hexdigest() != sha256:
        raise UserError("wrong hash")
    return zipfile.ZipFile(io.BytesIO(wheel))
