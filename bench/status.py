"""Reads a status file directly: starting `mead status` would take longer than what is being timed."""

import json
import mmap
import struct
import zlib
from pathlib import Path
from typing import Any

Status = dict[str, Any]
NOT_STARTED: Status = {"state": "down", "replicas": []}


def read_status(path: Path) -> Status:
    if not path.exists() or path.stat().st_size == 0:
        return NOT_STARTED
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while True:
            magic, _, slot_size, sequence = struct.unpack_from("<8sIIQ", data)
            if magic != b"MEADSTAT":
                return NOT_STARTED
            start = 64 + slot_size * (sequence % 2)
            length, crc = struct.unpack_from("<II", data, start)
            text = data[start + 8 : start + 8 + length]
            if zlib.crc32(text) == crc:
                return dict(json.loads(text)) if text else NOT_STARTED


def ready_pids(status: Status) -> list[int]:
    """The replicas that are up to date, with the one that answers for the service first."""
    ready = [replica for replica in status["replicas"] if replica["role"] != "joining"]
    return [replica["pid"] for replica in sorted(ready, key=lambda it: it["role"] not in ("leader", "primary"))]


def is_at_strength(status: Status) -> bool:
    if status["state"] != "serving":
        return False
    return bool(len(status["replicas"]) == len(ready_pids(status)) == status["setting"]["processes"])
