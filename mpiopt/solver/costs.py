"""What a job has spent on its earlier solves, which its result has to count too."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiopt.arrays import Ints
from mpiopt.network.transport.network import Ledger
from mpiopt.solver.result import Result


@dataclass(frozen=True, eq=False)
class Costs:
    """The totals so far, under the names of `Result`. `edge_bytes` are those of one rank."""

    edge_bytes: Ints
    bytes: int
    rounds: int
    monitor_bytes: int
    seconds: float
    timing: Mapping[str, float]
    lost_messages: int = 0
    repeated_messages: int = 0

    @classmethod
    def none(cls, edges: int) -> Self:
        """Return the costs before the first solve, on a rank with so many `edges`."""
        return cls(np.zeros(edges, np.int64), 0, 0, 0, 0.0, {})

    @classmethod
    def of(cls, result: Result, edge_bytes: Ints) -> Self:
        """Return the totals of a `result`."""
        totals = result.bytes, result.rounds, result.monitor_bytes, result.seconds
        return cls(
            edge_bytes, *totals, result.timing, result.lost_messages, result.repeated_messages
        )

    def enter(self, of_method: Ledger, of_monitor: Ledger) -> None:
        """Add the traffic to the ledgers of a new solve."""
        of_method.on_each += self.edge_bytes
        of_method.on_tree += self.bytes
        of_method.rounds += self.rounds
        of_method.lost += self.lost_messages
        of_method.repeated += self.repeated_messages
        of_monitor.on_tree += self.monitor_bytes
