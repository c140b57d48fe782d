"""Waits for all processes of a run. JAX would abort without saying which one is missing.

Process 0 listens at the coordinator's address. Each other process connects and sends a greeting:
one line with its number, the count of processes, and its settings. Process 0 answers all of them
with one verdict: "present", or what is wrong.
"""

import contextlib
import socket
import time

from admm.jobs.errors import UserError

_ALL_PRESENT = "present"
_GREETING_SECONDS = 5


def attend(address: str, processes: int, process_id: int, settings: str, seconds: float) -> None:
    """Returns once every process has started with the same settings.

    Args:
      address: HOST:PORT of process 0.
      processes: how many the run has.
      process_id: the number of this one.
      settings: one word that identifies the run, such as a hash of its flags.
      seconds: how long to wait for the others.
    """
    host, _, port = address.rpartition(":")
    place = (host.strip("[]"), int(port))
    deadline = time.monotonic() + seconds
    if process_id == 0:
        verdict = _call(place, processes, settings, deadline)
    else:
        verdict = _answer(place, f"{process_id} {processes} {settings}", deadline, seconds)
    if verdict != _ALL_PRESENT:
        raise UserError(f"The run at {address} cannot start: {verdict}.")


def _call(place: tuple[str, int], processes: int, settings: str, deadline: float) -> str:
    """Process 0's part: collects the greetings, sends everyone the verdict, and returns it."""
    missing = set(range(1, processes))
    verdict = _ALL_PRESENT
    peers = []
    with _listen(*place) as server:
        while missing and verdict == _ALL_PRESENT:
            seconds_left = deadline - time.monotonic()
            if seconds_left <= 0:
                numbers = ", ".join(map(str, sorted(missing)))
                verdict = f"process {numbers} of {processes} did not join within --join_seconds"
                break
            server.settimeout(seconds_left)
            try:
                peer, _ = server.accept()
                peers.append(peer)
                number, their_count, their_settings = _read_greeting(peer)
            except (OSError, ValueError):  # Time is up, or a stranger called.
                continue
            if (their_count, their_settings) != (str(processes), settings):
                verdict = f"process {number} has other flags than process 0"
            elif number not in missing:
                verdict = f"two processes have the number {number}"
            missing.discard(number)
    # The port is free by now, for JAX's coordinator.
    for peer in peers:
        with peer, contextlib.suppress(OSError):
            peer.sendall(f"{verdict}\n".encode())
    return verdict


def _read_greeting(peer: socket.socket) -> tuple[int, str, str]:
    peer.settimeout(_GREETING_SECONDS)
    with peer.makefile() as stream:
        number, count, settings = stream.readline(200).split()
    return int(number), count, settings


def _answer(place: tuple[str, int], greeting: str, deadline: float, seconds: float) -> str:
    """The others' part: greets process 0 once it is there, and returns its verdict."""
    reason = "no reply"
    while time.monotonic() < deadline:
        try:
            with socket.create_connection(place, _GREETING_SECONDS) as leader:
                leader.settimeout(seconds + _GREETING_SECONDS)
                leader.sendall(f"{greeting}\n".encode())
                with leader.makefile(errors="replace") as stream:
                    if verdict := stream.readline(100_000).strip():
                        return verdict
        except OSError as error:
            reason = error.strerror or str(error)
        time.sleep(0.2)
    return f"process 0 did not answer within --join_seconds ({reason})"


def _listen(host: str, port: int) -> socket.socket:
    try:
        if host in ("localhost", "127.0.0.1"):
            return socket.create_server(("127.0.0.1", port))
        if socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        return socket.create_server(("", port))
    except OSError as error:
        raise UserError(f"Process 0 cannot listen on port {port}: {error.strerror}.") from error
