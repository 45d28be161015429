"""Runs the echo client, and turns interleaved runs into figures."""

import json
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from statistics import median

from .kernel import context_switches, cpu_us, cpu_us_since
from .lab import PATIENCE, PROGRAMS, BenchError, Command, Effort, words
from .report import Cell, Table
from .servers import Server

MOST_WARMUP_BYTES = 2_000_000


@dataclass(frozen=True)
class Load:
    """Runs for `seconds`, unless `calls` is set."""

    seconds: float = 0
    calls: int = 0
    size: int = 100
    clients: int = 1
    rate: float = 0

    def options(self) -> Command:
        length: Command = ["--calls", self.calls] if self.calls else ["--seconds", str(self.seconds)]
        pace = ["--rate", str(self.rate)] if self.rate else []
        warmup = 0 if self.rate else min(300, MOST_WARMUP_BYTES // self.size)
        return ["--bytes", self.size, "--threads", self.clients, "--warmup", warmup, *length, *pace]


@dataclass(frozen=True)
class Figures:
    """Times are microseconds; `cpu` and `switches` are for one call."""

    calls: float
    seconds: float
    rate: float
    mean: float
    median: float
    p99: float
    longest: float
    cpu: float
    switches: float
    spread: float = 0


def client_command(server: Server, load: Load) -> Command:
    address = f"corbaloc::127.0.0.1:{server.port}/Echo"
    return [*server.client_prefix, PROGRAMS / "echo_client", address, *load.options()]


def measure(server: Server, load: Load, meanwhile: Callable[[int], object] = lambda _: None) -> Figures:
    """One run. `meanwhile` is called with the client's process id once it has warmed up."""
    pids, command = server.pids(), words(client_command(server, load))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as client:
        assert client.stdout is not None
        watchdog = threading.Timer(2 * PATIENCE, client.kill)
        watchdog.start()
        try:
            if not client.stdout.readline():
                raise BenchError(f"{' '.join(command)} failed while it warmed up")
            cpu, switches = cpu_us(pids), context_switches()
            meanwhile(client.pid)
            line = client.stdout.readline()
            switches, servers_cpu = context_switches() - switches, cpu_us_since(cpu, server.pids())
            if client.wait() != 0:
                raise BenchError(f"{' '.join(command)} ended with {client.returncode}")
        finally:
            watchdog.cancel()
            client.kill()
    result = json.loads(line)
    calls = result["calls"]
    return Figures(
        calls=calls,
        seconds=result["seconds"],
        rate=calls / result["seconds"],
        mean=result["mean_us"],
        median=result["p50_us"],
        p99=result["p99_us"],
        longest=result["max_us"],
        cpu=(servers_cpu + result["cpu_us"]) / calls,
        switches=switches / calls,
    )


def spread(values: Sequence[float]) -> float:
    """The range of the values, in per cent of their median."""
    return 100 * (max(values) - min(values)) / median(values)


def summarise(runs: Sequence[Figures]) -> Figures:
    medians = {field.name: median(getattr(run, field.name) for run in runs) for field in fields(Figures)}
    return Figures(**{**medians, "spread": spread([run.mean for run in runs])})


def compare(cases: Mapping[str, tuple[Server, Load]], runs: int) -> dict[str, Figures]:
    """The cases take turns, so that a drift of the machine touches all alike."""
    rounds = [{name: measure(*case) for name, case in cases.items()} for _ in range(runs)]
    return {name: summarise([figures[name] for figures in rounds]) for name in cases}


def compare_servers(servers: Mapping[str, Server], effort: Effort, clients: int = 1) -> dict[str, Figures]:
    load = Load(effort.seconds, clients=clients)
    return compare({name: (server, load) for name, server in servers.items()}, effort.runs)


def figures_table(title: str, results: Mapping[str, Figures]) -> Table:
    columns = ["Case", "Mean µs", "Median µs", "p99 µs", "Calls/s", "CPU µs", "Switches", "Spread %"]
    rows: list[list[Cell]] = [
        [name, it.mean, it.median, it.p99, it.rate, it.cpu, it.switches, it.spread] for name, it in results.items()
    ]
    return Table(title, columns, rows)
