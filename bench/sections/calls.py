"""The price of a call while nothing fails."""

import time
from collections.abc import Iterator

from ..client import Load, compare_servers, figures_table, measure
from ..lab import BenchError, Effort, Lab, find_tool, one_core
from ..report import Cell, Finding, Skipped, Table, Target
from ..servers import CHECKPOINTED, STYLES, Replicated, haproxy, plain

MONITOR_INTERVAL = 0.05


def latency(effort: Effort) -> Iterator[Finding]:
    """One client."""
    with Lab() as lab:
        servers = {
            "plain": plain(lab, one_core()),
            "active, 3": Replicated(lab, hosts=[one_core()]).direct,
            "warm-passive, 3": Replicated(lab, {"style": "warm-passive", **CHECKPOINTED}, [one_core()]).direct,
            "warm-passive, 3, by replay": Replicated(lab, {"style": "warm-passive"}, [one_core()]).direct,
        }
        pinned = compare_servers(servers, effort)
    yield figures_table("Everything on one core; backups load checkpoints, or else replay the log", pinned)
    base = pinned["plain"].mean
    yield Target("3 active replicas, one core, mean (× plain)", pinned["active, 3"].mean / base, 1.5, 1.0)
    for case, how in ("warm-passive, 3", "checkpoints"), ("warm-passive, 3, by replay", "replay"):
        yield Target(
            f"warm passive with 2 backups by {how}, one core, mean (× plain)", pinned[case].mean / base, 1, 0.6
        )

    with Lab() as lab:
        free = compare_servers({"plain": plain(lab), "active, 3": Replicated(lab).direct}, effort)
    yield figures_table("Unpinned", free)
    baseline, active = free.values()
    yield Target("3 active replicas, unpinned, median (× plain)", active.median / baseline.median, 1.0, 0.5)
    yield Target("3 active replicas, unpinned, p99 (× plain)", active.p99 / baseline.p99, 2.0, 1.0)


def throughput(effort: Effort) -> Iterator[Finding]:
    """Sixteen clients.

    Clients are threads of one process, each with its own connection.
    """
    with Lab() as lab:
        results = compare_servers({"plain": plain(lab), "active, 3": Replicated(lab).direct}, effort, clients=16)
    yield figures_table("Unpinned", results)
    share = results["active, 3"].rate / results["plain"].rate
    obstacle = (
        "The ORB gives each connection a thread, and replicas take requests in one order, so a call wakes a thread "
        "in every replica as well as the client's: four where plain needs two. `breakdown` has the kernel's time for that."
    )
    yield Target("calls a second from 16 clients, 3 active replicas (× plain)", share, 0.6, 1.0, True, obstacle)


def gateway(effort: Effort) -> Iterator[Finding]:
    """Clients without the library.

    HAProxy runs in TCP mode in front of one plain server, whose state a crash would lose.
    """
    program = find_tool("haproxy")
    if program is None:
        yield Skipped("the gateway, because haproxy is not installed")
        return
    for title, prefix in ("one core", one_core()), ("unpinned", ()):
        with Lab() as lab:
            servers = {
                "plain": plain(lab, prefix),
                "HAProxy": haproxy(lab, program, prefix),
                "gateway, 1 replica": Replicated(lab, {"replicas": 1}, [prefix]).through_gateway,
                "gateway, 3 replicas": Replicated(lab, hosts=[prefix]).through_gateway,
            }
            results = compare_servers(servers, effort)
        yield figures_table(title.capitalize(), results)
        ratio = results["gateway, 1 replica"].mean / results["HAProxy"].mean
        yield Target(f"client without the library, 1 replica, {title}, mean (× HAProxy)", ratio, 1.0, 0.8)


def bytes_per_call(style: str) -> float:
    """As the service measures itself, over one interval of steady load."""
    seen: dict[str, float] = {}

    def look(_: int) -> None:
        time.sleep(4 * MONITOR_INTERVAL)
        seen.update(service.status()["measurements"])

    with Lab() as lab:
        service = Replicated(lab, {"style": style, "monitor_interval": f"{MONITOR_INTERVAL}s", **CHECKPOINTED})
        measure(service.direct, Load(5 * MONITOR_INTERVAL), look)
    if not seen["request_rate"]:
        raise BenchError(f"the {style} service measured no requests under load")
    return seen["bandwidth"] / seen["request_rate"]


def styles(effort: Effort) -> Iterator[Finding]:
    """Each style.

    Three replicas with checkpoints, unpinned; `cold-passive` runs one process. `voting` has no IDL here, so it
    compares replies by shape.
    """
    with Lab() as lab:
        servers = {style: Replicated(lab, {"style": style, **CHECKPOINTED}).direct for style in STYLES}
        results = compare_servers({"plain": plain(lab), **servers}, effort)
    yield figures_table("One client", results)
    rows: list[list[Cell]] = [[style, bytes_per_call(style)] for style in STYLES]
    yield Table("Traffic through the engine", ["Style", "Bytes a call"], rows)
