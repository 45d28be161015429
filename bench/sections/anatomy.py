"""Where the time of a call goes, and what MEAD costs a process that makes none."""

import signal
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from ..client import Load, client_command, measure
from ..kernel import cpu_us, cpu_us_since, field, private_mb
from ..lab import PATIENCE, PROGRAMS, BenchError, Command, Effort, Lab, find_tool, one_core, run, wait_until, words
from ..report import Cell, Finding, Skipped, Table, Target
from ..servers import Replicated, Server, plain

LAYERS = ("Application", "ORB", "Replicator", "Engine", "C libraries", "Kernel")


def layer_of(sample: str) -> str:
    """`sample` is a line of `perf script`: address, symbol and (object)."""
    symbol, _, path = sample.rpartition(" (")
    name = Path(path.rstrip(")")).name
    if name.startswith("[kernel") or symbol.split()[0].startswith("ffff"):
        return "Kernel"
    if name.startswith("echo_"):
        return "Application"
    if name.startswith("libomni"):
        return "ORB"
    if name in ("libmead.so", "mead"):
        return "Engine" if "group::" in symbol else "Replicator"
    return "C libraries"


def time_by_layer(server: Server, load: Load, folder: Path) -> list[float]:
    """The shares come from a run under `perf`, and the total from one without."""
    data = folder / "perf.data"
    total = measure(server, load).cpu
    # The client runs until `perf`, which is slow to start, has finished.
    with Lab() as lab:
        log = lab.folder() / "client.log"
        client = lab.start(client_command(server, replace(load, seconds=PATIENCE)), log)
        wait_until(lambda: "ready" in log.read_text(), "the client to warm up")
        pids = ",".join(map(str, [client.pid, *server.pids()]))
        options: Command = ["--no-buildid", "--no-bpf-event", "-e", "cpu-clock", "-F", 5000, "-o", data, "-p", pids]
        run(["perf", "record", *options, "--", "sleep", str(load.seconds)])
    samples = Counter(map(layer_of, run(["perf", "script", "-i", data, "-F", "ip,sym,dso"]).splitlines()))
    if not samples:
        raise BenchError("perf took no samples")
    return [*(total * samples[layer] / samples.total() for layer in LAYERS), total]


def count_system_calls(server: Server, calls: int, folder: Path) -> Counter[str]:
    files, pids = [folder / "servers.strace", folder / "client.strace"], server.pids()
    strace: Command = ["strace", "-q", "-f", "-c", "-U", "name,calls", "-o"]
    with subprocess.Popen(words([*strace, files[0], "-p", ",".join(map(str, pids))])) as tracer:
        try:
            wait_until(lambda: all(field(f"/proc/{pid}/status", "TracerPid") != "0" for pid in pids), "strace")
            run([*strace, files[1], *client_command(server, Load(calls=calls))])
        finally:
            tracer.send_signal(signal.SIGINT)
    counts: Counter[str] = Counter()
    for line in (line.split() for file in files for line in file.read_text().splitlines()):
        if line and line[-1].isdigit() and line[0] != "total":
            counts[line[0]] += int(line[-1])
    return counts


def system_calls(server: Server, calls: int, folder: Path) -> list[Cell]:
    """The difference of two runs leaves out starting and stopping."""
    extra = count_system_calls(server, 2 * calls, folder) - count_system_calls(server, calls, folder)
    commonest = (f"{name} {count / calls:.1f}" for name, count in extra.most_common(6) if count / calls >= 0.05)
    return [extra.total() / calls, ", ".join(commonest)]


def allocations(calls: int) -> Iterator[list[Cell]]:
    def count(server: Server, calls: int) -> int:
        before = int.from_bytes(counter.read_bytes(), "little")
        measure(server, Load(calls=calls))
        return int.from_bytes(counter.read_bytes(), "little") - before

    with Lab() as lab:
        counter, library = lab.folder("/dev/shm") / "counter", PROGRAMS / "count_allocations.so"
        counter.write_bytes(bytes(8))
        prefix = [*one_core(), "env", f"ALLOCATION_COUNTER={counter}", f"LD_PRELOAD={library}"]
        for name, server in contenders(lab, prefix, str(library)).items():
            yield [name, (count(server, 2 * calls) - count(server, calls)) / calls]


def contenders(lab: Lab, prefix: Command, preload: str = "") -> Mapping[str, Server]:
    servers = {"plain": plain(lab, prefix)}
    for count in 1, 3:
        servers[f"active, {count}"] = Replicated(lab, {"replicas": count}, [prefix], preload=preload).direct
    return servers


def heavy_loads(effort: Effort) -> Iterator[list[Cell]]:
    loads = {
        "16 clients": Load(2 * effort.seconds, clients=16),
        "1,000 clients": Load(2 * effort.seconds, clients=1000),
        "1 MB": Load(effort.seconds / 2, size=10**6),
    }
    for label, load in loads.items():
        with Lab() as lab:
            for name, server in {"plain": plain(lab), "active, 3": Replicated(lab).direct}.items():
                yield [f"{label}: {name}", *time_by_layer(server, load, lab.folder())]


def refusal(command: Command) -> str | None:
    """Why a tool cannot be used here, if it cannot."""
    if find_tool(str(command[0])) is None:
        return f"{command[0]} is not installed"
    tried = subprocess.run(words(command), capture_output=True, check=False)
    return None if tried.returncode == 0 else f"{command[0]} may not watch processes here"


def breakdown(effort: Effort) -> Iterator[Finding]:
    """One round trip, taken apart.

    Everything runs on one core, so the CPU time of all processes adds up to the round trip. `perf` samples are sorted
    by shared object and symbol; engine code that was inlined counts as replicator, and stubs as application. System
    calls are counted under `strace`, whose slowness makes waits sleep more often than they otherwise would.
    """
    calls = 300 if effort.quick else 3000
    with Lab() as lab:
        servers, folder = contenders(lab, one_core()), lab.folder()
        if reason := refusal(["perf", "stat", "-e", "cpu-clock", "true"]):
            yield Skipped(f"time by layer, because {reason}")
        else:
            rows: list[list[Cell]] = [
                [name, *time_by_layer(server, Load(2 * effort.seconds), folder)] for name, server in servers.items()
            ]
            yield Table("CPU µs a call", ["Case", *LAYERS, "Total"], rows)
            yield Table("The same under heavier loads, unpinned", ["Case", *LAYERS, "Total"], list(heavy_loads(effort)))
        if reason := refusal(["strace", "-c", "true"]):
            yield Skipped(f"system calls, because {reason}")
        else:
            rows = [[name, *system_calls(server, calls, folder)] for name, server in servers.items()]
            yield Table("System calls a call, in all processes", ["Case", "Total", "Commonest"], rows)
    yield Table("Heap allocations a call, in all processes", ["Case", "Allocations"], list(allocations(10 * calls)))


def footprint(effort: Effort) -> Iterator[Finding]:
    """The cost to the host process.

    Memory is `Private_Dirty` after a run of calls. `read` and `write` move one byte on `/dev/zero`, through the hook
    and through libc's own function in turn.
    """
    idle = 5 * effort.seconds
    with Lab() as lab:
        service, baseline = Replicated(lab), plain(lab)
        processes = {"plain": baseline, "replica": replace(service.direct, pids=service.replicas)}
        memory, share = {}, {}
        for server in processes.values():
            measure(server, Load(effort.seconds))
        before = cpu_us([*baseline.pids(), *service.replicas()])
        time.sleep(idle)
        for name, server in processes.items():
            share[name] = max(cpu_us_since(before, [pid]) for pid in server.pids()) / idle / 1e4
            memory[name] = max(map(private_mb, server.pids()))
        hooks = [line.split() for line in run([*service.direct.client_prefix, PROGRAMS / "hook_cost"]).splitlines()]
    rows: list[list[Cell]] = [[name, share[name], memory[name]] for name in processes]
    yield Table("A server at rest; the costliest of three replicas", ["Process", "CPU %", "Private MB"], rows)
    rows = [[name, float(own), float(hooked)] for name, own, hooked in hooks]
    yield Table("An unrelated descriptor", ["Call", "libc ns", "Hooked ns"], rows)
    added = max(float(hooked) - float(own) for _, own, hooked in hooks)
    yield Target("added to a `read` or `write` on an unrelated descriptor (ns)", added, 20, 5)
    yield Target("an idle replica's CPU (% of a core)", share["replica"], 0.5, 0.1)
    yield Target("private memory added to a replica (MB)", memory["replica"] - memory["plain"], 8, 3)
