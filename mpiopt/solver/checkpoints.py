"""What a checkpoint holds of a run. `storage.checkpoint` moves it to and from the file."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiopt.arrays import Floats, Ints
from mpiopt.problems.glm.coordinates import stored_form
from mpiopt.solver.monitor import Monitor
from mpiopt.solver.plan import Plan
from mpiopt.solver.result import Result
from mpiopt.solver.resume import fingerprint
from mpiopt.solver.snapshots import Snapshot
from mpiopt.solver.stopping import Retry
from mpiopt.solver.storage import checkpoint

if TYPE_CHECKING:
    from mpiopt.solver.storage.output import Output


@dataclass(frozen=True, eq=False)
class _Arrays:
    """A rank's rows of the checkpoint, under their names in the file."""

    state: Any
    edge_bytes: Ints
    evaluations: Ints
    fingerprint: Floats


class Checkpoints:
    """Saves and loads the snapshots of a run that has an output. Collective."""

    def __init__(self, plan: Plan, monitor: Monitor, output: "Output | None") -> None:
        self._plan = plan
        self._network = plan.context.network
        self._monitor = monitor
        self._output = output

    def fingerprint(self, x: Floats) -> Floats:
        """Return the fingerprints at the start and at the method's point x, of shape (a, 2, 2)."""
        at_x = fingerprint(self._plan, x)
        return np.stack([self._start_fingerprint, at_x], axis=1)

    def save(self, result: Result, snapshot: Snapshot, known: Floats | None) -> None:
        """Write a checkpoint. Its fingerprint takes evaluations, unless it is `known`."""
        if known is None:
            known = self.fingerprint(self._plan.from_user(result.x))
        retry = {f"retry_{name}": value for name, value in asdict(snapshot.retry).items()}
        scale = snapshot.scale.mapped(self._monitor.whole)
        monitor = {"start": self._monitor.start, **asdict(scale), **retry}
        coordinates = self._plan.coordinates
        transform = stored_form(coordinates.columns) if coordinates else None
        shared_x = None
        if self._plan.context.supports is not None:
            shared_x = coordinates.from_user(result.x) if coordinates else result.x
        header = checkpoint.Header(result, monitor, transform, shared_x)
        checkpoint.save(self._network, self._output, header, _arrays(snapshot, known))

    def load(self, earlier: checkpoint.Header, like: Snapshot) -> Snapshot:
        """Return the run before the file's last row, with the shapes and scale of `like`."""
        result = earlier.result
        path = self._plan.request.output
        assert path is not None
        fingerprints = np.empty((len(self._network.owned), 2, 2))
        stored = checkpoint.restore(self._network.world, path, _arrays(like, fingerprints))
        monitor = earlier.monitor
        retry = Retry()
        # The schedule served the old tolerance, and a file of format 1 has none.
        if "retry_gap" in monitor and result.settings["tol"] == self._plan.request.tol:
            retry = Retry(*(monitor[f"retry_{name}"] for name in asdict(retry)))
        return replace(
            like,
            iteration=result.iterations,
            state=stored.state,
            edge_bytes=stored.edge_bytes,
            evaluations=stored.evaluations,
            rounds=result.rounds,
            lost=result.lost_messages,
            repeated=result.repeated_messages,
            links=earlier.links,
            rows=len(result.history["iteration"]) - 1,
            retry=retry,
        )

    @cached_property
    def _start_fingerprint(self) -> Floats:
        return fingerprint(self._plan, self._monitor.start)


def _arrays(snapshot: Snapshot, fingerprints: Floats) -> _Arrays:
    return _Arrays(snapshot.state, snapshot.edge_bytes, snapshot.evaluations, fingerprints)
