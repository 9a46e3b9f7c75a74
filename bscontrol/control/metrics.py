"""Prometheus metrics. Labels are cell names and fixed words, never text from outside."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_ROUND_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.rounds = self.counter("rounds", "Rounds that ended.", "cell", "method", "status")
        self.round_seconds = Histogram(
            "bscontrol_round_seconds",
            "From a round's first probe to its latched beam.",
            ["cell"],
            registry=self.registry,
            buckets=_ROUND_BUCKETS_S,
        )
        self.min_snr_db = self.gauge("min_snr_db", "Of the last round that was applied.", "cell")
        self.probes = self.counter("probes", "Beams swept.", "cell")
        self.tracking_updates = self.counter("tracking_updates", "Tracking updates done.", "cell")
        self.tracking_failures = self.counter(
            "tracking_failures", "Tracking updates that failed.", "cell", "cause"
        )
        self.reports_dropped = self.counter(
            "reports_dropped", "Reports that could not be used.", "cell", "cause"
        )
        self.reports_missing = self.counter(
            "reports_missing", "Reports absent or unfinished at the timeout.", "cell"
        )
        self.link_up = self.gauge("link_up", "1 while the board answers.", "cell")
        self.waiting = self.gauge("queue_length", "Calls waiting for the array.", "cell")

    def counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"bscontrol_{name}", text, labels, registry=self.registry)

    def gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(f"bscontrol_{name}", text, labels, registry=self.registry)
