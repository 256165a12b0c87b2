"""Prometheus metrics. Every label is from a fixed set."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BUCKET_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_ALERT_STATUSES = (200, 401, 403, 500, 502, 503, 504)
_ABORT_CAUSES = ("client", "stalled", "shutdown", "failure")


class _RouteCounters:
    """The counts of one route since the process started."""

    def __init__(self) -> None:
        self.statuses = Counter(dict.fromkeys(_ALERT_STATUSES, 0))
        self.aborted = Counter(dict.fromkeys(_ABORT_CAUSES, 0))
        self.sent = 0
        self.wait_buckets = [0] * (len(_BUCKET_SECONDS) + 1)
        self.wait_sum = 0.0


class Metrics(Collector):
    """The metrics of one gateway. Only its event loop uses them, so they need no locks.

    Prometheus sees no increase in a series that first appears at 1. So each route's counters
    start at 0 for every cause of an abort, and for the statuses that alerts are built on. Other
    statuses, and a route's histogram, appear at their first request: starting them all at 0
    would make about four times as many series.
    """

    def __init__(
        self, read_values: Callable[[], Mapping[str, Mapping[str, int]]], routes: Iterable[str]
    ) -> None:
        """`read_values` gives further metrics by name. Those that end in `_total` are counters.

        The gateway's own are under "", and those of each of several archives under its name.
        """
        self._read_values = read_values
        self._routes = defaultdict(_RouteCounters, {route: _RouteCounters() for route in routes})
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def count(self, route: str, status: int, wait: float, sent: int, aborted: str | None) -> None:
        """Count a request that has ended. `wait` is its time to the first byte, in seconds."""
        counts = self._routes[route]
        counts.statuses[status] += 1
        counts.wait_buckets[bisect_left(_BUCKET_SECONDS, wait)] += 1
        counts.wait_sum += wait
        counts.sent += sent
        if aborted:
            counts.aborted[aborted] += 1

    def exposition(self) -> bytes:
        """Return every metric in Prometheus's text format."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        requests = CounterMetricFamily(
            "gateway_requests", "Requests answered.", labels=["route", "status"]
        )
        waits = HistogramMetricFamily(
            "gateway_time_to_first_byte_seconds", "Time until an answer starts.", labels=["route"]
        )
        sent = CounterMetricFamily("gateway_sent_bytes", "Body bytes sent.", labels=["route"])
        aborted = CounterMetricFamily(
            "gateway_aborted_streams", "Answers that broke off.", labels=["route", "cause"]
        )
        bounds = (*map(str, _BUCKET_SECONDS), "+Inf")
        for route, counts in self._routes.items():
            for status, number in counts.statuses.items():
                requests.add_metric([route, str(status)], number)
            if any(counts.wait_buckets):
                buckets = zip(bounds, accumulate(counts.wait_buckets), strict=True)
                waits.add_metric([route], list(buckets), counts.wait_sum)
            sent.add_metric([route], counts.sent)
            for cause, number in counts.aborted.items():
                aborted.add_metric([route, cause], number)
        yield from (requests, waits, sent, aborted)
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for archive, values in self._read_values().items():
            for name, value in values.items():
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                text = f"{name.replace('_', ' ').capitalize()}."
                family = families.setdefault(
                    name, kind(f"gateway_{name}", text, labels=["archive"])
                )
                family.add_metric([archive] if archive else [], value)
        yield from families.values()
