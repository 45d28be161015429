"""What a crash, a hang and a switch of style cost."""

import os
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from statistics import median

from ..client import Load, measure
from ..lab import Effort, Lab, kill, wait_until
from ..report import Cell, Finding, Table, Target
from ..servers import CHECKPOINTED, STYLES, Replicated

PACES = {"1,000 calls/s": 1000, "full load": 0}
CRASH_LIMITS_MS = {"active": 10, "warm-passive": 50}


def longest_wait_ms(
    service: Replicated, load: Load, disturb: Callable[[], object], prepare: Callable[[], object] = lambda: None
) -> float:
    """Disturbs the service a third of the way into a run. A run that ends before that is done is made longer."""
    took = []

    def meanwhile(_: int) -> None:
        start = time.monotonic()
        time.sleep(load.seconds / 3)
        disturb()
        took.append(time.monotonic() - start)

    while True:
        prepare()
        service.await_strength()
        wait = measure(service.direct, load, meanwhile).longest / 1e3
        if took[-1] < load.seconds:
            return wait
        load = replace(load, seconds=2 * took[-1])


def wait_at_crash_ms(service: Replicated, load: Load) -> float:
    victims = []

    def crash() -> None:
        victims.append(service.replicas()[0])
        kill(victims[-1])

    wait = longest_wait_ms(service, load, crash)
    service.await_strength(without=victims[-1])
    return wait


def small_service(lab: Lab, style: str = "active") -> Replicated:
    return Replicated(lab, {"style": style, **CHECKPOINTED})


def outage(effort: Effort) -> Iterator[Finding]:
    """A crash, as a client sees it.

    The replica that answers gets SIGKILL, and `mead up` replaces it meanwhile. Checkpoints are a second apart, so a
    backup has more to replay under full load. The undisturbed run shows the machine's own longest pause.
    """
    rows: list[list[Cell]] = []
    for style in CRASH_LIMITS_MS if effort.quick else STYLES:
        with Lab() as lab:
            service = small_service(lab, style)
            rows.append([style, longest_wait_ms(service, Load(effort.seconds), lambda: None)])
            for pace, rate in PACES.items():
                wait = median(wait_at_crash_ms(service, Load(effort.seconds, rate=rate)) for _ in range(effort.runs))
                rows[-1].append(wait)
                if style in CRASH_LIMITS_MS:
                    yield Target(f"longest wait at a crash, {style}, {pace} (ms)", wait, CRASH_LIMITS_MS[style])
    yield Table("Longest wait in ms", ["Style", "Undisturbed", *(f"Crash at {pace}" for pace in PACES)], rows)


def wait_at_switch_ms(service: Replicated, load: Load, old: str, new: str) -> float:
    return longest_wait_ms(service, load, lambda: service.set(f"style={new}"), lambda: service.set(f"style={old}"))


def switch(effort: Effort) -> Iterator[Finding]:
    """A switch of style, as a client sees it.

    `mead set` runs beside a client that makes 5,000 calls a second. The first row sets the style that is already in
    force, and so shows what running the command costs on this machine.
    """
    others = ["warm-passive"] if effort.quick else [style for style in STYLES if style != "active"]
    pairs = [("active", "active"), *(pair for style in others for pair in (("active", style), (style, "active")))]
    with Lab() as lab:
        service, load = small_service(lab), Load(0.4, rate=5000)
        rounds = [{pair: wait_at_switch_ms(service, load, *pair) for pair in pairs} for _ in range(effort.long_runs)]
    waits = {pair: median(waits[pair] for waits in rounds) for pair in pairs}
    yield Table("Longest wait in ms", ["From", "To", "Wait"], [[*pair, wait] for pair, wait in waits.items()])
    for old, new in ("active", "warm-passive"), ("warm-passive", "active"):
        obstacle = "The first row of `switch` has the wait with no switch at all, which this includes."
        yield Target(f"longest wait at a switch, {old} to {new} (ms)", waits[old, new], 1, obstacle=obstacle)


def time_recovery_ms(service: Replicated, fault: signal.Signals) -> tuple[float, float]:
    victim = service.replicas()[0]
    start = time.monotonic()
    os.kill(victim, fault)
    wait_until(lambda: victim not in service.replicas(), "the fault to be detected", pause=0.0002)
    detected = time.monotonic()
    service.await_strength(without=victim)
    return (detected - start) * 1e3, (time.monotonic() - start) * 1e3


def recovery(effort: Effort) -> Iterator[Finding]:
    """From a fault to full strength.

    Three active replicas with a small state. A fault counts as detected once the status file no longer lists the
    replica. A hang is found by `fault_timeout`, which is 1 s.
    """
    times = {}
    with Lab() as lab:
        service = small_service(lab)
        measure(service.direct, Load(calls=1000))
        for name, fault, runs in ("crash", signal.SIGKILL, effort.runs), ("hang", signal.SIGSTOP, effort.long_runs):
            trials = [time_recovery_ms(service, fault) for _ in range(runs)]
            times[name] = [median(column) for column in zip(*trials, strict=True)]
    rows: list[list[Cell]] = [[name, *pair] for name, pair in times.items()]
    yield Table("Time from the fault in ms", ["Fault", "Detected", "Full strength"], rows)
    yield Target("from a crash to its detection (ms)", times["crash"][0], 10)
    yield Target("from a crash to full strength (ms)", times["crash"][1], 300)
