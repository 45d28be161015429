"""The sections, in the order of the page. A section's docstring is its heading and text there."""

from collections.abc import Callable, Iterator

from ..lab import Effort
from ..report import Finding
from . import anatomy, calls, engines, faults, growth, policy

SECTIONS: dict[str, Callable[[Effort], Iterator[Finding]]] = {
    "latency": calls.latency,
    "throughput": calls.throughput,
    "gateway": calls.gateway,
    "styles": calls.styles,
    "breakdown": anatomy.breakdown,
    "footprint": anatomy.footprint,
    "replicas": growth.replicas,
    "clients": growth.clients,
    "sizes": growth.sizes,
    "log": growth.log,
    "outage": faults.outage,
    "switch": faults.switch,
    "recovery": faults.recovery,
    "rule": policy.rule,
    "monitoring": policy.monitoring,
    "engines": engines.engines,
}
