"""Measures MEAD beside its baselines, and says which targets are met."""

import argparse
import inspect
import signal
import sys
import time

from . import page
from .lab import BenchError, Effort
from .report import Finding, Skipped, Table, Target, targets_table
from .sections import SECTIONS


def parse_arguments() -> argparse.Namespace:
    titles = (f"  {name:11} {(inspect.getdoc(it) or name).splitlines()[0]}" for name, it in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=__doc__,
        epilog="sections:\n" + "\n".join(titles),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--quick", action="store_true", help="fewer, shorter and smaller runs")
    parser.add_argument("--write", action="store_true", help="rewrite docs/benchmarks.md and its charts")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="all by default")
    arguments = parser.parse_args()
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"there is no section '{name}'; choose from {', '.join(SECTIONS)}")
    if arguments.write and arguments.sections:
        parser.error("--write replaces the whole page, so it takes no SECTION")
    return arguments


def run_section(name: str, effort: Effort) -> list[Finding]:
    print(f"## {name}\n", flush=True)
    start, findings = time.monotonic(), []
    for finding in SECTIONS[name](effort):
        findings.append(finding)
        if isinstance(finding, Table):
            print(finding.markdown(), end="\n\n", flush=True)
        elif isinstance(finding, Skipped):
            print(f"Skipped: {finding.reason}.", end="\n\n", flush=True)
    if targets := [finding for finding in findings if isinstance(finding, Target)]:
        print(targets_table(targets).markdown(), end="\n\n")
    print(f"({time.monotonic() - start:.0f} s)\n", flush=True)
    return findings


def main() -> int:
    arguments = parse_arguments()
    # Unwinding is what stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    effort = Effort(runs=2, seconds=0.2, quick=True) if arguments.quick else Effort(runs=5, seconds=0.4, quick=False)
    results, failed = {}, []
    for name in arguments.sections or SECTIONS:
        try:
            results[name] = run_section(name, effort)
        except BenchError as error:
            print(f"bench: {name}: {error}\n", file=sys.stderr)
            failed.append(name)
    if failed:
        print(f"bench: these sections failed, and nothing was written: {', '.join(failed)}", file=sys.stderr)
        return 1
    print(page.verdict([it for findings in results.values() for it in findings if isinstance(it, Target)]))
    if arguments.write:
        page.write(results, effort)
    return 0


try:
    sys.exit(main())
except KeyboardInterrupt:
    sys.exit(130)
