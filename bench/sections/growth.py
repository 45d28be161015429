"""How the cost grows with the work."""

import time
from collections.abc import Iterator, Mapping

from ..client import Figures, Load, compare, compare_servers, figures_table, measure, summarise
from ..kernel import private_mb
from ..lab import Effort, Lab
from ..report import Cell, Chart, Finding, Table, Target
from ..servers import Replicated, plain

# A cost that only keeps step with the work has a ratio of 1; the rest allows for noise and caches.
LINEAR = 1.5
SIZES = {"100 B": 100, "1 kB": 10**3, "10 kB": 10**4, "100 kB": 10**5, "1 MB": 10**6, "10 MB": 10**7}
MOST_BYTES_A_RUN = 100_000_000

Series = dict[str, dict[str, Figures]]


def beside_plain(loads: Mapping[str, Load], runs: int) -> Series:
    """Each load gets a fresh service, so that none inherits another's log."""
    series = {}
    for label, load in loads.items():
        with Lab() as lab:
            cases = {"plain": (plain(lab), load), "active, 3": (Replicated(lab).direct, load)}
            series[label] = compare(cases, runs)
    return series


def series_table(title: str, series: Series) -> Table:
    return figures_table(title, {f"{label}: {name}": it for label, row in series.items() for name, it in row.items()})


def lines(series: Series, figure: str) -> dict[str, list[float]]:
    return {name: [getattr(row[name], figure) for row in series.values()] for name in ("plain", "active, 3")}


def replicas(effort: Effort) -> Iterator[Finding]:
    """Growth with replicas."""
    counts = [1, 3, 7] if effort.quick else list(range(1, 8))
    with Lab() as lab:
        servers = {f"active, {count}": Replicated(lab, {"replicas": count}).direct for count in counts}
        results = compare_servers({"plain": plain(lab), **servers}, effort)
    yield figures_table("One client, unpinned", results)
    drawn = {
        "plain": [results["plain"].mean] * len(counts),
        "active": [results[name].mean for name in servers],
        "active, CPU": [results[name].cpu for name in servers],
    }
    yield Chart("replicas", "Mean µs a call, by replicas", [str(count) for count in counts], drawn)
    growth = (results["active, 7"].cpu / 7) / (results["active, 3"].cpu / 3)
    yield Target("CPU a call and replica, 7 replicas (× 3 replicas)", growth, LINEAR)


def clients(effort: Effort) -> Iterator[Finding]:
    """Growth with clients."""
    counts = [1, 16, 1000] if effort.quick else [1, 4, 16, 64, 256, 1000]
    series = beside_plain({str(count): Load(2 * effort.seconds, clients=count) for count in counts}, effort.long_runs)
    yield series_table("By clients, unpinned", series)
    yield Chart("clients", "Calls a second, by clients", list(series), lines(series, "rate"))
    growth = series["1000"]["active, 3"].cpu / series["1"]["active, 3"].cpu
    obstacle = (
        "One client's calls pass between threads that stay awake, while each of many clients' calls wakes four. With "
        "a thousand, those threads' memory has also left the caches, which slows plain too. In `breakdown` every "
        "layer grows, the ORB included."
    )
    yield Target("CPU a call, 1,000 clients (× 1 client)", growth, LINEAR, obstacle=obstacle)


def sizes(effort: Effort) -> Iterator[Finding]:
    """Growth with the size of a message.

    From 100 kB, a run is a fixed number of calls, which bounds the log.
    """
    volume = MOST_BYTES_A_RUN // (4 if effort.quick else 1)
    loads = {
        label: Load(effort.seconds, calls=volume // size if size >= 10**5 else 0, size=size)
        for label, size in SIZES.items()
        if not effort.quick or label in ("100 B", "1 MB", "10 MB")
    }
    series = beside_plain(loads, effort.runs)
    yield series_table("By size, unpinned", series)
    yield Chart("sizes", "Mean µs a call, by size", list(series), lines(series, "mean"))
    large = series["1 MB"]["active, 3"]
    with Lab() as lab:
        server = Replicated(lab, {"read_only": ["echo"]}).direct
        unlogged = compare({label: (server, loads[label]) for label in ("1 MB", "10 MB")}, effort.runs)
    yield figures_table("Three active replicas, with the call under `read_only` and so not logged", unlogged)
    ratio = large.mean / series["1 MB"]["plain"].mean
    obstacle = "Three replicas each run the application and write the log, on two cores; see `breakdown` and `sizes`."
    yield Target("1 MB echo, 3 active replicas, mean (× plain)", ratio, 3.0, 1.5, obstacle=obstacle)
    growth = series["10 MB"]["active, 3"].cpu / 10 / large.cpu
    obstacle = "The copies no longer fit the caches, which slows plain too; `sizes` also has calls that are not logged."
    yield Target("CPU a byte, 10 MB (× 1 MB)", growth, LINEAR, obstacle=obstacle)


def log(effort: Effort) -> Iterator[Finding]:
    """Growth with the log, and the speed of replay.

    One replica serves until the log has the given length. A join is timed from `mead set replicas=2` until the second
    replica has replayed all of it, and includes starting the process.
    """
    lengths = [10_000, 100_000] if effort.quick else [100_000, 1_000_000]
    probe = Load(calls=2000)
    rows: list[list[Cell]] = []
    ratios, replay_rates = [], []
    with Lab() as lab:
        service, baseline = Replicated(lab, {"replicas": 1}), plain(lab)
        plain_runs = []
        for length in lengths:
            measure(service.direct, Load(calls=max(1, length - service.status()["requests"]), clients=4))
            start = time.monotonic()
            service.set("replicas=2")
            service.await_strength()
            join, status = time.monotonic() - start, service.status()
            memory = max(map(private_mb, service.replicas()))
            service.set("replicas=1")
            results = compare({"plain": (baseline, probe), "MEAD": (service.direct, probe)}, effort.runs)
            plain_runs.append(results["plain"])
            ratios.append(results["MEAD"].median / results["plain"].median)
            replay_rates.append(status["requests"] / join)
            latency = results["MEAD"].median
            rows.append([length, latency, status["log_bytes"] / 1e6, memory, join, replay_rates[-1]])
    columns = ["Calls in the log", "Median µs", "Log MB", "Private MB", "Join s", "Replayed calls/s"]
    yield Table("By length", columns, rows)
    short, long = (f"{length:,}" for length in lengths)
    yield Target(f"a call after {long} calls, median beside plain (× after {short})", ratios[1] / ratios[0], LINEAR)
    obstacle = (
        "The log has four clients' calls, so each wakes another of the ORB's threads. That takes several times as "
        "long on an idle core as on the same one, and the scheduler's choice differs from run to run."
    )
    growth = replay_rates[0] / replay_rates[1]
    yield Target(f"replay of a call in a log of {long} (× {short})", growth, LINEAR, obstacle=obstacle)
    yield Target("replay, calls a second (× plain)", replay_rates[1] / summarise(plain_runs).rate, 1.0, at_least=True)
