"""What a node tells Prometheus. No label holds anything that a caller chose."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, Info, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy import func, select
from sqlalchemy.orm import InstrumentedAttribute, Session

from fedsitl import __version__

Gauges = Callable[[], Iterable[GaugeMetricFamily]]


@dataclass(eq=False)
class _AtEachScrape(Collector):
    gauges: Gauges

    def collect(self) -> Iterable[GaugeMetricFamily]:
        return self.gauges()


class Metrics:
    """`gauges` read the database, so every process on it reports the same state."""

    def __init__(self, gauges: Gauges) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_AtEachScrape(gauges))
        ProcessCollector(registry=registry)
        Info("fedsitl", "The running version", registry=registry).info({"version": __version__})
        self._requests = Counter(
            "fedsitl_requests", "Requests", ["method", "route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "fedsitl_request_seconds", "Time to answer", ["route"], registry=registry
        )

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        known = method if method in ("GET", "POST", "PUT", "DELETE", "HEAD") else "other"
        self._requests.labels(known, route, status).inc()
        self._seconds.labels(route).observe(seconds)


def gauge(name: str, meaning: str, value: float | None) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"fedsitl_{name}", meaning, value or 0)


def gauge_by_state(
    session: Session, name: str, state: InstrumentedAttribute[Any], literal: object
) -> GaugeMetricFamily:
    """Rows in each state of a `Literal`. Zeros too, so that an alert has a series to watch."""
    counts = dict(iter(session.execute(select(state, func.count()).group_by(state))))
    family = GaugeMetricFamily(f"fedsitl_{name}", f"The {name} in each state", labels=["state"])
    for label in get_args(literal):
        family.add_metric([label], counts.get(label, 0))
    return family
