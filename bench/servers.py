"""The echo server in each form that is measured: plain, behind HAProxy, and replicated."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from .kernel import is_listening
from .lab import BIN, PROGRAMS, BenchError, Command, Lab, free_port, run, wait_until
from .status import Status, is_at_strength, read_status, ready_pids

CHECKPOINTED = {"state": "checkpointable", "checkpoint.object_key": "Echo"}
STYLES = ("active", "semi-active", "voting", "warm-passive", "cold-passive")


@dataclass(frozen=True)
class Server:
    """All that a client needs, and the processes whose CPU time counts."""

    port: int
    client_prefix: Command
    pids: Callable[[], list[int]]


def echo_server(port: int) -> list[str]:
    return [str(PROGRAMS / "echo_server"), "-ORBendPoint", f"giop:tcp:127.0.0.1:{port}"]


def plain(lab: Lab, prefix: Command = ()) -> Server:
    port = free_port()
    process = lab.start([*prefix, *echo_server(port)], lab.folder() / "server.log")
    wait_until(lambda: is_listening(process.pid, port), "the plain server")
    return Server(port, prefix, lambda: [process.pid])


def haproxy(lab: Lab, program: str, prefix: Command = ()) -> Server:
    behind, port, folder = plain(lab, prefix), free_port(), lab.folder()
    (folder / "haproxy.cfg").write_text(
        f"""global
    maxconn 100
listen echo
    mode tcp
    timeout connect 10s
    timeout client 1m
    timeout server 1m
    bind 127.0.0.1:{port}
    server only 127.0.0.1:{behind.port}
"""
    )
    process = lab.start([*prefix, program, "-db", "-f", folder / "haproxy.cfg"], folder / "haproxy.log")
    wait_until(lambda: is_listening(process.pid, port), "HAProxy")
    return Server(port, prefix, lambda: [process.pid, *behind.pids()])


class Replicated:
    """A service under `mead up`. `hosts` holds the command prefix of each host; clients run on the first."""

    def __init__(
        self,
        lab: Lab,
        settings: Mapping[str, object] | None = None,
        hosts: Sequence[Command] = ((),),
        tables: str = "",
        preload: str = "",
    ) -> None:
        port = free_port()
        keys = {"endpoint": f"127.0.0.1:{port}", "command": echo_server(port), **(settings or {})}
        service = "[service.echo]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        self._supervisors = []
        self._status_files = []
        prefixes: list[Command] = []
        for host in hosts:
            folder = lab.folder()
            # A test host has a /dev/shm of its own, which cannot be seen from here.
            run_dir = lab.folder("/dev/shm" if len(hosts) == 1 else None)
            (folder / "mead.toml").write_text(f"run_dir = {json.dumps(str(run_dir))}\n{service}{tables}")
            prefixes.append([*host, "env", f"MEAD_CONFIG={folder / 'mead.toml'}"])
            self._log = folder / "up.log"
            self._supervisors.append(lab.start([*prefixes[-1], BIN / "mead", "up"], self._log).pid)
            self._status_files.append(run_dir / "echo.status")
        self._prefix = prefixes[0]
        self.direct = Server(port, [*self._prefix, f"LD_PRELOAD={BIN / 'libmead.so'} {preload}"], self._pids)
        self.through_gateway = replace(self.direct, client_prefix=hosts[0])
        self.await_strength()

    def status(self) -> Status:
        return read_status(self._status_files[0])

    def replicas(self) -> list[int]:
        return ready_pids(self.status())

    def set(self, assignment: str) -> None:
        run([*self._prefix, BIN / "mead", "set", "echo", assignment])

    def await_strength(self, without: int | None = None) -> None:
        def is_whole(path: Path) -> bool:
            status = read_status(path)
            return is_at_strength(status) and without not in ready_pids(status)

        try:
            wait_until(lambda: all(map(is_whole, self._status_files)), "all replicas", pause=0.002)
        except BenchError as error:
            raise BenchError(f"{error}; `mead up` said:\n{self._log.read_text()[-2000:]}") from error

    def _pids(self) -> list[int]:
        return [*self._supervisors, *(replica["pid"] for replica in self.status()["replicas"])]
