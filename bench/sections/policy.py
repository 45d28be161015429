"""What deciding gains, and what monitoring costs."""

from collections.abc import Iterator
from statistics import median

from ..client import Load, compare, figures_table, measure, spread
from ..lab import Effort, Lab
from ..report import Cell, Finding, Table, Target
from ..servers import CHECKPOINTED, STYLES, Replicated, Server

RATE_RULE = """
[[service.echo.rule]]
metric = "request_rate"
above = 500
hold = "100ms"
set = { style = "active" }
"""
PUBLISHED_GAIN = 4.1
NOISE = "Compare the spread between runs, which limits what can be told here."


def under_varying_load(server: Server, seconds: float) -> tuple[float, float]:
    """Calls a second and CPU microseconds a call, over a quiet and a busy phase."""
    phases = [measure(server, load) for load in (Load(seconds, rate=200), Load(seconds, clients=4))]
    calls = sum(phase.calls for phase in phases)
    return calls / sum(phase.seconds for phase in phases), sum(phase.cpu * phase.calls for phase in phases) / calls


def rule(effort: Effort) -> Iterator[Finding]:
    """The rate rule beside fixed styles.

    The load alternates between 200 calls a second and four clients at full speed. The rule is `warm-passive`, and
    `active` above 500 calls a second. The target is the gain that the MEAD paper published for its own test bed.
    """
    settings = {"monitor_interval": "100ms", **CHECKPOINTED}
    fixed = ("active", "warm-passive") if effort.quick else STYLES
    with Lab() as lab:
        ruled = Replicated(lab, {"style": "warm-passive", **settings}, tables=RATE_RULE)
        services = {"rate rule": ruled, **{style: Replicated(lab, {"style": style, **settings}) for style in fixed}}
        rounds = [
            {name: under_varying_load(service.direct, 2.5 * effort.seconds) for name, service in services.items()}
            for _ in range(effort.long_runs)
        ]
        decisions = {name: len(service.status()["decisions"]) for name, service in services.items()}
    rates = {name: [results[name][0] for results in rounds] for name in services}
    rows: list[list[Cell]] = [
        [name, median(rates[name]), median(results[name][1] for results in rounds), spread(rates[name]), count]
        for name, count in decisions.items()
    ]
    yield Table("Over the whole load", ["Setting", "Calls/s", "CPU µs", "Spread %", "Decisions"], rows)
    gain = 100 * (median(rates["rate rule"]) / median(rates["warm-passive"]) - 1)
    obstacle = (
        "Here `warm-passive` spares the two cores the followers' work, so it is the faster style at any rate. "
        "Turning to `active` under load buys a shorter pause at a crash, and costs throughput."
    )
    yield Target("throughput gained by the rate rule over warm-passive (%)", gain, PUBLISHED_GAIN, None, True, obstacle)


def monitoring(effort: Effort) -> Iterator[Finding]:
    """The cost of monitoring.

    Three active replicas and four clients, by `monitor_interval`. A difference below the spread is noise.
    """
    with Lab() as lab:
        load = Load(5 * effort.seconds, clients=4)
        cases = {every: (Replicated(lab, {"monitor_interval": every}).direct, load) for every in ("1h", "1s")}
        results = compare(cases, effort.runs)
    yield figures_table("Unpinned", results)
    loss = 100 * (1 - results["1s"].rate / results["1h"].rate)
    yield Target("throughput lost to monitoring each second (%)", loss, 2, obstacle=NOISE)
