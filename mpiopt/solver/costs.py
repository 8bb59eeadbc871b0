"""What a job has spent on its earlier solves, which its result has to count too."""

from collections.abc import Mapping
from dataclasses import dataclass

from mpiopt.arrays import Ints
from mpiopt.network.transport.network import Ledger


@dataclass(frozen=True, eq=False)
class Costs:
    """The totals so far, under the names of `Result`. `edge_bytes` are those of one rank."""

    edge_bytes: Ints
    bytes: int
    rounds: int
    monitor_bytes: int
    seconds: float
    timing: Mapping[str, float]

    def enter(self, of_method: Ledger, of_monitor: Ledger) -> None:
        """Add the traffic to the ledgers of a new solve."""
        of_method.on_each += self.edge_bytes
        of_method.on_tree += self.bytes
        of_method.rounds += self.rounds
        of_monitor.on_tree += self.monitor_bytes
