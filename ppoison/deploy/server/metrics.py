"""The server's Prometheus metrics. Anyone may read them, so none concerns an account, an alarm or an answer."""

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter("ppoison_requests", "Requests that ended", ["route", "status"], registry=registry)
        self.seconds = Histogram("ppoison_request_seconds", "The time to answer", ["route"], registry=registry)
        self.images = Counter("ppoison_images", "Images that went through the model", registry=registry)
        sizes = [2**power for power in range(9)]
        self.batches = Histogram("ppoison_batch_images", "The images in each batch", buckets=sizes, registry=registry)
