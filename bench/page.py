"""Writes docs/benchmarks.md and its charts."""

import inspect
import os
import platform
import textwrap
from collections.abc import Mapping, Sequence

from .chart import svg
from .kernel import field
from .lab import ROOT, Effort
from .report import Chart, Finding, Skipped, Table, Target, targets_table
from .sections import SECTIONS

PAGE = ROOT / "docs/benchmarks.md"
CHARTS = ROOT / "docs/benchmarks"

METHOD = """\
## Method

`{command}` measured every figure and wrote this page; `scripts/bench [--quick] SECTION` repeats a part.

Hardware: {hardware}.
Clients, replicas and the test hosts, which are network namespaces, all share these {cores} cores. Figures for several
hosts therefore show the cost in CPU, and say nothing about a real network.

- The call is an omniORB echo of 100 bytes, from a client with the library, on the `local` engine and with default
  settings, so every call is logged. Each section states where it differs.
- The baseline, *plain*, is the same server and client without MEAD, over loopback TCP. A target with "× plain" is a
  multiple of it.
- The cases of a table take turns, {runs} times for {seconds} s each, and a figure is the median of its runs.
  Long measurements, and the series by clients, have {long_runs} runs. *Spread* is the range of the
  runs' means, as a share of their median.
- *CPU* is the time for one call in all processes involved: client, servers, `mead up`, proxy and daemons. *Switches*
  are the whole machine's context switches for one call."""


def hardware() -> str:
    processor = field("/proc/cpuinfo", "model name") or platform.machine()
    kind = ", virtual" if "hypervisor" in field("/proc/cpuinfo", "flags") else ""
    memory = int(field("/proc/meminfo", "MemTotal").split()[0]) / 2**20
    return f"{processor}{kind}, {memory:.0f} GiB, Linux {platform.release().split('-')[0]}"


def verdict(targets: Sequence[Target]) -> str:
    missed = [target for target in targets if not target.reaches(target.must)]
    if not missed:
        return f"All {len(targets)} targets are met."
    items = (textwrap.fill(f"- **{it.case}.** {it.obstacle}", 120, subsequent_indent="  ") for it in missed)
    return f"{len(missed)} of {len(targets)} targets are missed:\n\n" + "\n".join(items)


def write(results: Mapping[str, Sequence[Finding]], effort: Effort) -> None:
    targets = [it for findings in results.values() for it in findings if isinstance(it, Target)]
    method = METHOD.format(
        command="scripts/bench --quick --write" if effort.quick else "scripts/bench --write",
        hardware=hardware(),
        cores=len(os.sched_getaffinity(0)),
        runs=effort.runs,
        seconds=effort.seconds,
        long_runs=effort.long_runs,
    )
    parts = ["# Benchmarks", verdict(targets), targets_table(targets).markdown(), method]
    CHARTS.mkdir(exist_ok=True)
    for name, findings in results.items():
        title, _, description = (inspect.getdoc(SECTIONS[name]) or name).partition("\n\n")
        parts += [f"## {title.rstrip('.')} (`{name}`)", description]
        for finding in findings:
            if isinstance(finding, Table):
                parts.append(finding.markdown())
            elif isinstance(finding, Skipped):
                parts.append(f"Not measured: {finding.reason}.")
            elif isinstance(finding, Chart):
                (CHARTS / f"{finding.name}.svg").write_text(svg(finding))
                parts.append(f"![{finding.title}](benchmarks/{finding.name}.svg)")
    PAGE.write_text("\n\n".join(filter(None, parts)) + "\n")
