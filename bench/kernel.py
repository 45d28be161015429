"""What the kernel has counted."""

import time
from collections.abc import Iterable
from pathlib import Path


def cpu_us(pids: Iterable[int]) -> dict[int, float]:
    """The CPU time of each process that still lives, its ended threads included."""
    times = {}
    for pid in pids:
        try:
            # The clock that `clock_getcpuclockid` would name; /proc counts only in steps of 10 ms.
            times[pid] = time.clock_gettime_ns(~pid << 3 | 2) / 1e3
        except OSError:
            continue
    return times


def cpu_us_since(before: dict[int, float], pids: Iterable[int]) -> float:
    return sum(now - before.get(pid, 0) for pid, now in cpu_us(pids).items())


def context_switches() -> int:
    """Of the whole machine, since the counts of a thread end with it."""
    return int(field("/proc/stat", "ctxt").split()[0])


def private_mb(pid: int) -> float:
    return int(field(f"/proc/{pid}/smaps_rollup", "Private_Dirty").split()[0]) * 1024 / 1e6


def is_listening(pid: int, port: int) -> bool:
    """Whether the port is open in that process's network namespace."""
    sockets = (line.split() for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines())
    return any(entry[1].endswith(f":{port:04X}") and entry[3] == "0A" for entry in sockets)


def field(path: str, name: str) -> str:
    """What follows `name` on its first line in the file, or nothing."""
    lines = Path(path).read_text().splitlines()
    return next((line.removeprefix(name).strip(": \t") for line in lines if line.startswith(name)), "")
