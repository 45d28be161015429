"""The folders and processes of one measurement, all of which go when it ends."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROGRAMS = ROOT / "target/bench"
BIN = Path(os.environ.get("MEAD_TEST_BIN", ROOT / "target/release")).resolve()
PATIENCE = 60.0

Command = Sequence[str | Path | int]


class BenchError(Exception):
    """Something that was to be measured did not work."""


@dataclass(frozen=True)
class Effort:
    runs: int
    seconds: float
    quick: bool

    @property
    def long_runs(self) -> int:
        """Repeats of a measurement that takes seconds."""
        return min(self.runs, 1 if self.quick else 3)


class Lab(ExitStack):
    def folder(self, parent: str | None = None) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="mead-bench-", dir=parent)))

    def start(self, command: Command, log: Path) -> "subprocess.Popen[bytes]":
        with log.open("ab") as output:
            process = subprocess.Popen(words(command), stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        self.callback(stop, process)
        return process


def words(command: Command) -> list[str]:
    return [str(word) for word in command]


def stop(process: "subprocess.Popen[bytes]") -> None:
    process.terminate()
    try:
        process.wait(15)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def kill(pid: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


def run(command: Command) -> str:
    """The standard output of a command that must succeed."""
    try:
        done = subprocess.run(words(command), capture_output=True, text=True, timeout=2 * PATIENCE, check=False)
    except subprocess.TimeoutExpired as error:
        raise BenchError(str(error)) from error
    if done.returncode != 0:
        raise BenchError(f"{' '.join(words(command))} ended with {done.returncode}: {done.stderr.strip()}")
    return done.stdout


def wait_until(condition: Callable[[], bool], what: str, pause: float = 0.005) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"waited {PATIENCE:.0f} s for {what}")
        time.sleep(pause)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def find_tool(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def one_core() -> Command:
    return ["taskset", "-c", max(os.sched_getaffinity(0))]
