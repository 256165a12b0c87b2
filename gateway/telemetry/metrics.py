"""Prometheus metrics. Every label is from a fixed set."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BUCKET_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class _RouteCounters:
    def __init__(self) -> None:
        self.statuses: Counter[int] = Counter()
        self.waits = [0] * (len(_BUCKET_SECONDS) + 1)
        self.waited = 0.0
        self.sent = 0
        self.aborted: Counter[str] = Counter()


class Metrics(Collector):
    """Counts in plain numbers on the event loop, which needs none of the library's locks."""

    def __init__(self, read_values: Callable[[], Mapping[str, int]]) -> None:
        self._read_values = read_values
        self._routes: defaultdict[str, _RouteCounters] = defaultdict(_RouteCounters)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def count(self, route: str, status: int, wait: float, sent: int, aborted: str | None) -> None:
        counts = self._routes[route]
        counts.statuses[status] += 1
        counts.waits[bisect_left(_BUCKET_SECONDS, wait)] += 1
        counts.waited += wait
        counts.sent += sent
        if aborted:
            counts.aborted[aborted] += 1

    def exposition(self) -> bytes:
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
        for route, counts in self._routes.items():
            for status, number in counts.statuses.items():
                requests.add_metric([route, str(status)], number)
            buckets = zip(
                (*map(str, _BUCKET_SECONDS), "+Inf"), accumulate(counts.waits), strict=True
            )
            waits.add_metric([route], list(buckets), counts.waited)
            sent.add_metric([route], counts.sent)
            for cause, number in counts.aborted.items():
                aborted.add_metric([route, cause], number)
        yield from (requests, waits, sent, aborted)
        for name, value in self._read_values().items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            yield kind(f"gateway_{name}", f"{name.replace('_', ' ').capitalize()}.", value)
