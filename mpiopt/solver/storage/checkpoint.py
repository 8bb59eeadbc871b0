"""Saving and restoring all agents' arrays through rank 0, the only rank that opens the file."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiopt.arrays import Floats
from mpiopt.errors import InputError, RunError
from mpiopt.methods.state import map_arrays, mismatch_between_ranks, named_arrays
from mpiopt.network.graphs.graph import Graph
from mpiopt.network.transport.bulk import deal, funnel
from mpiopt.network.transport.library import library_version
from mpiopt.network.transport.network import Network
from mpiopt.network.transport.world import World
from mpiopt.solver.history import as_rows
from mpiopt.solver.result import Result
from mpiopt.solver.storage.migrations import may_lack, stored_name

if TYPE_CHECKING:
    from mpiopt.solver.storage.atomic_file import AtomicFile
    from mpiopt.solver.storage.output import Output

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Header:
    """All of a checkpoint but the agents' arrays.

    Attributes
    ----------
    monitor
        What the stop test remembers.
    coordinates
        The transform in whose coordinates the state is held, or None for the user's own.
    shared_x
        The iterate (d,) of all agents, if their state does not hold it whole.
    links
        Where the emulated faults stood. `save` takes that from the network.
    """

    result: Result
    monitor: Mapping[str, Any]
    coordinates: Mapping[str, Any] | None = None
    shared_x: Floats | None = None
    links: Mapping[str, Any] | None = None


def save(network: Network, output: "Output | None", header: Header, arrays: object) -> None:
    """Replace the output file. `arrays` is nested dataclasses of this rank's rows. Collective."""
    world = network.world
    if mismatch := mismatch_between_ranks(world, arrays):
        raise RunError(f"cannot save a checkpoint whose {mismatch}")
    named = named_arrays(arrays)
    lengths = np.array(world.allgather([len(array) for array in named.values()]))
    with ExitStack() as stack:
        new_file = None
        if output is not None:
            import h5py

            from mpiopt.solver.storage.result_file import new_array, write_group, write_result

            new_file = stack.enter_context(output.replacing())
            file = stack.enter_context(h5py.File(new_file, "w", libver="v110"))
            write_result(file, header.result, library_version())
            write_group(file.create_group("monitor"), header.monitor)
            if header.coordinates is not None:
                write_group(file.create_group("coordinates"), header.coordinates)
            write_group(file.create_group("graph"), _graph_arrays(network.graph))
            if network.courier is not None:
                write_group(file.create_group("links"), network.courier.memory())
            if header.shared_x is not None:
                write_group(file, {"state/shared_x": header.shared_x})
                _repeat_as_rows(file, "state/shared_x", "state/x", network.agents)
        for (name, array), rows in zip(named.items(), lengths.T, strict=True):
            shape = (int(rows.sum()), *array.shape[1:])
            sizes = (rows * math.prod(shape[1:])).tolist()
            stored = new_array(file, name, shape, array.dtype) if output else None
            funnel(world, array, sizes, partial(_write_piece, new_file, stored))
    world.roll_call()


def read_header(world: World, path: str | os.PathLike[str]) -> Header | None:
    """Read the header of the checkpoint at `path`, or None if there is no file. Collective."""

    def read() -> Header | None:
        if not os.path.exists(path):
            return None
        from mpiopt.solver.storage.result_file import opened, read_group, read_result

        with opened(path) as file:
            result = read_result(file)
            # A missing column is damage, which has to be reported here.
            as_rows(result.history)
            coordinates = read_group(file["coordinates"]) if "coordinates" in file else None
            links = read_group(file["links"]) if "links" in file else None
            return Header(result, read_group(file["monitor"]), coordinates, links=links)

    return world.on_root(read)


def restore(world: World, path: str | os.PathLike[str], like: T) -> T:
    """Return this rank's rows of the stored arrays, in the structure of `like`. Collective."""
    lengths = iter(np.sum(world.allgather([len(a) for a in named_arrays(like).values()]), axis=0))
    with ExitStack() as stack:
        file = None
        if world.rank == 0:
            from mpiopt.solver.storage.result_file import opened

            file = stack.enter_context(opened(path))

        def read(name: str, template: NDArray[Any]) -> NDArray[Any]:
            shape = (int(next(lengths)), *template.shape[1:])
            stored = None if file is None else _stored_array(file, name, shape)
            if stored is not None and stored.shape != shape:
                raise InputError(f"cannot resume {path}: /{name} is {stored.shape}, not {shape}")
            own = np.empty(template.shape, template.dtype)
            deal(world, own, partial(_read_piece, stored))
            return own

        restored = map_arrays(like, read)
    world.roll_call()
    return restored


def _stored_array(file: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Return the file's array for `name`, or zeros of this `shape` if its format had none."""
    version = file.attrs["format_version"]
    if may_lack(name, version) and stored_name(name, version) not in file:
        return np.zeros(shape)
    return file[stored_name(name, version)]


def _repeat_as_rows(file: Any, source: str, name: str, rows: int) -> None:
    """Add a virtual array that takes no room, and each of whose `rows` is the vector `source`."""
    import h5py

    vector = file[source]
    layout = h5py.VirtualLayout((rows, len(vector)), vector.dtype)
    for row in range(rows):
        layout[row] = h5py.VirtualSource(".", source, vector.shape, vector.dtype)
    file.create_virtual_dataset(name, layout)


def _graph_arrays(graph: Graph | None) -> dict[str, Any]:
    assert graph is not None
    by_sender = graph.weights.T.tocsr().tocoo()
    return {
        "edges": graph.links,
        "weights": by_sender.data[by_sender.row != by_sender.col],
        "self_weights": graph.weights.diagonal(),
        "names": graph.names,
    }


def _write_piece(
    new_file: "AtomicFile | None", stored: Any, offset: int, piece: NDArray[Any]
) -> None:
    assert new_file is not None
    new_file.check()
    for box, part in _boxes(stored.shape, offset, piece):
        stored[box] = part


def _read_piece(stored: Any, offset: int, piece: NDArray[Any]) -> None:
    for box, part in _boxes(stored.shape, offset, piece):
        part[...] = stored[box]


def _boxes(
    shape: tuple[int, ...], offset: int, piece: NDArray[Any]
) -> Iterator[tuple[tuple[Any, ...], NDArray[Any]]]:
    """Cut a run of flattened entries into boxes of the array, each with its view of `piece`."""
    width = math.prod(shape[1:])
    while len(piece):
        row, inside = divmod(offset, width)
        if inside or len(piece) < width:
            taken = min(len(piece), width - inside)
            for box, part in _boxes(shape[1:], inside, piece[:taken]):
                yield (row, *box), part
        else:
            taken = len(piece) - len(piece) % width
            yield (slice(row, row + taken // width),), piece[:taken].reshape(-1, *shape[1:])
        offset, piece = offset + taken, piece[taken:]
