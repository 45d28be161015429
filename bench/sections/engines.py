"""Spread and Corosync, on the test hosts of `scripts/hosts`."""

import os
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from ..client import Load, figures_table, measure, summarise
from ..lab import BIN, ROOT, Command, Effort, Lab, find_tool, run
from ..report import Cell, Finding, Skipped, Table, Target
from ..servers import CHECKPOINTED, Replicated, plain

HOSTS = (1, 2, 3)
ROUND_TRIP = BIN / "examples/round_trip"
BARE_NAMES = {"corosync": "corosync", "spread": "agreed:4803@127.0.0.1"}


class Cluster:
    """Three hosts with a replica each, and with a bare member of the engine that only answers."""

    def __init__(self, lab: Lab, engine: str) -> None:
        self._folder = lab.folder() / "hosts"
        run(["env", f"DAEMONS={engine}", *self._hosts("up")])
        lab.callback(run, self._hosts("down"))
        daemons = [int((self._folder / f"host{host}/{engine}.pid").read_text()) for host in HOSTS]
        prefixes = [[*self._hosts("run", host), "env", f"MEAD_HOST=host{host}"] for host in HOSTS]
        for prefix in prefixes:
            lab.start([*prefix, ROUND_TRIP, BARE_NAMES[engine], "answer"], self._folder.parent / "answer.log")
        self._bare: Command = [*prefixes[0], ROUND_TRIP, BARE_NAMES[engine]]
        table = f'[engine]\nkind = "{engine}"\naddress = "4803@127.0.0.1"\nhosts = ["host1", "host2", "host3"]\n'
        self.service = Replicated(lab, CHECKPOINTED, prefixes, table)
        self.replicated = replace(self.service.direct, pids=lambda: [*daemons, *self.service.direct.pids()])
        self.plain = plain(lab, prefixes[0])

    def bare_round_trip(self, answers: int, rounds: int) -> list[float]:
        """The median and p99, in microseconds."""
        return self._run_bare("call", len(HOSTS), answers, rounds)[:2]

    def lose_host_ms(self) -> tuple[float, float]:
        """The engine's time to report a cut, and a client's longest wait at that same cut."""
        reported = []

        def cut(_: int) -> None:
            # The bare member runs the command on its host, from where the other hosts cannot be seen.
            outside: Command = ["nsenter", "--mount", "--target", os.getpid(), *self._hosts("cut", HOSTS[-1])]
            reported.extend(self._run_bare("network", len(HOSTS) + 1, *outside))

        wait = measure(self.replicated, Load(1.0), cut).longest / 1e3
        run(self._hosts("heal", HOSTS[-1]))
        self.bare_round_trip(len(HOSTS), 1)
        self.service.await_strength()
        return reported[0], wait

    def _run_bare(self, *arguments: object) -> list[float]:
        return [float(pair.split("=")[1]) for pair in run([*self._bare, *map(str, arguments)]).split()]

    def _hosts(self, verb: str, *operands: int) -> Command:
        return [ROOT / "scripts/hosts", verb, self._folder, *operands]


def measure_engine(engine: str, effort: Effort) -> Iterator[Finding]:
    with Lab() as lab:
        cluster = Cluster(lab, engine)
        cases = {
            "plain": (cluster.plain, Load(effort.seconds)),
            "active, 3": (cluster.replicated, Load(effort.seconds)),
            "active, 3, 16 clients": (cluster.replicated, Load(effort.seconds, clients=16)),
        }
        answers, calls, trips = {"first answer": 1, "answers of a majority": 2}, [], []
        for _ in range(effort.runs):
            calls.append({name: measure(*case) for name, case in cases.items()})
            trips.append({name: cluster.bare_round_trip(count, 400) for name, count in answers.items()})
        losses = [cluster.lose_host_ms() for _ in range(effort.long_runs)]
    name = engine.capitalize()
    results = {case: summarise([figures[case] for figures in calls]) for case in cases}
    bare = {until: [median(trip[until][column] for trip in trips) for column in (0, 1)] for until in answers}
    yield figures_table(f"Calls on {name}", results)
    rows: list[list[Cell]] = [[until, *times] for until, times in bare.items()]
    yield Table(f"{name} alone", ["Round trip until", "Median µs", "p99 µs"], rows)
    rows = [[median(column) for column in zip(*losses, strict=True)]]
    yield Table(f"A lost host on {name}", ["Reported after ms", "Longest wait ms"], rows)
    baseline, one, many = results.values()
    floor = bare["answers of a majority"][0] + baseline.median
    obstacle = "All three hosts' replicas execute and log the call on the two cores that their daemons need too."
    case = f"{name}, median (× the engine's round trip + a plain call)"
    yield Target(case, one.median / floor, 1.25, 1.05, obstacle=obstacle)
    yield Target(f"{name}, calls a second from 16 clients (× 1 client)", many.rate / one.rate, 3, 6, at_least=True)
    added = median(wait - reported for reported, wait in losses)
    yield Target(f"{name}, added to the report of a lost host (ms)", added, 100)


def engines(effort: Effort) -> Iterator[Finding]:
    """Three hosts.

    Each test host has a daemon and an active replica; the client is on the first. The token timeout is 500 ms,
    Corosync encrypts, and MEAD has no `key_file`. A reply needs the word of two hosts, so the target compares it with
    the engine's round trip until the second answer.
    """
    if os.geteuid() != 0:
        yield Skipped("Spread and Corosync, because only root can make test hosts")
        return
    if not ROUND_TRIP.exists():
        yield Skipped("Spread and Corosync, because MEAD_TEST_BIN lacks examples/round_trip of the crate `group`")
        return
    if find_tool("corosync"):
        yield from measure_engine("corosync", effort)
    else:
        yield Skipped("Corosync, because it is not installed")
    if os.environ.get("MEAD_TEST_SPREAD"):
        yield from measure_engine("spread", effort)
    else:
        yield Skipped("Spread, because MEAD_TEST_SPREAD names no daemon")
