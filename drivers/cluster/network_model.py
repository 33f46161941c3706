"""The time of traffic, from a machine's measured constants. docs/scaling.md explains the model."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

from psimpi.distributed.layout import default_block, default_shape
from psimpi.distributed.panels import Window


@dataclass(frozen=True)
class Machine:
    """What one rank gets: flop/s in dgemm, bytes/s in each direction, and seconds a message."""

    flops: float
    bandwidth: float
    latency: float

    @classmethod
    def from_probe(cls, printed: str) -> "Machine":
        """Read what link_probe.py has printed."""
        found = json.loads(printed)
        return cls(found["flops"], found["bandwidth"], found["latency"])

    def __str__(self) -> str:
        link = f"{self.bandwidth / 1e6:.0f} MB/s, {self.latency * 1e6:.0f} µs"
        return f"{self.flops / 1e9:.0f} Gflop/s, {link}"

    def waiting(
        self, size: float, messages: float, overlapped: Sequence[Sequence[float]] = ()
    ) -> float:
        """Return the seconds that a rank waits for so many bytes and messages.

        Each pair in `overlapped` is some of those bytes, and the seconds of work that they can
        travel behind.
        """
        hidden = sum(min(part / self.bandwidth, seconds) for part, seconds in overlapped)
        return max(size / self.bandwidth - hidden, 0) + messages * self.latency

    def product(self, n: int, ranks: int, layers: int = 1) -> float:
        """Return the seconds of a dense product on several hosts.

        With `layers` it is the 2.5D product of Solomonik and Demmel: each layer takes a share of
        the inner dimension, after which the layers add up their results.
        """
        size, messages = (x / layers for x in product_traffic(n, ranks // layers, True))
        arithmetic, hops = 2 * n**3 / ranks / self.flops, math.log2(ranks // layers) / 2
        first_panel = size * min(2 / messages, 1)  # nothing hides it
        # A rank gets its layer's slices of both factors, and the other layers' parts of its result.
        between_layers = 3 * 8 * n * n / ranks * (layers - 1)
        overlapped = [(size - first_panel, arithmetic)]
        return arithmetic + self.waiting(size + between_layers, messages * hops, overlapped)

    def traffic_bound_below(self, ranks: int) -> float:
        """Return the order below which a product's traffic takes longer than its arithmetic."""
        return 4 * (sum(default_shape(ranks)) - 2) * self.flops / self.bandwidth


def product_traffic(n: int, ranks: int, spans_hosts: bool = False) -> tuple[float, float]:
    """Return the bytes and the messages that a rank receives in one dense double product."""
    rows, cols = shape = default_shape(ranks)
    block, period = default_block(n, shape), math.lcm(*shape)
    width = Window.of((n, n), block, shape, spans_hosts).width
    panels = period * math.ceil(n / block / period / (width // block))
    return 8 * n * n * (rows + cols - 2) / ranks, panels * (2 - 1 / rows - 1 / cols)
