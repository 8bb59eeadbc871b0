"""Sharing out the compilation of mpiopt's modules, where their bytecode cannot be kept.

On a read-only file system, or under ``PYTHONDONTWRITEBYTECODE``, every rank of every job would
compile the whole solver. That takes longer than a small fit.
"""

from __future__ import annotations

import marshal
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import MAGIC_NUMBER, cache_from_source, source_hash
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpiopt.network.transport.world import World

_PACKAGE = Path(__file__).parents[1]
# What most runs need. Any other module is compiled by the ranks that import it.
_SHARED = (
    "arrays", "triangles", "python_files", "cli/options", "cli/report", "options/table",
    "options/requests", "models/*", "solver/*", "solver/confirmation/*",
    "solver/storage/checkpoint", "methods/*", "methods/tracked/*", "curvature/*",
    "network/graphs/graph", "network/mixing/codecs", "network/mixing/compression",
    "network/mixing/mixers", "network/mixing/tree", "network/transport/bulk",
    "network/transport/layout", "network/transport/network", "network/transport/route",
    "problems/evaluation", "problems/nonsmooth", "problems/objective", "problems/p*",
    "problems/glm/*", "data/*",
    "data/readers/formats", "data/readers/li*", "data/readers/numbers", "data/readers/partitioned",
    "data/readers/streams",
)  # fmt: skip
_FEWEST_RANKS = 3

_compiled: dict[tuple[object, ...], bytes] = {}


def share_compilation(world: World) -> None:
    """Have each rank compile a share of the modules for all, unless they are cached. Collective."""
    if world.size < _FEWEST_RANKS:
        return
    # This module has just been imported, so it has bytecode by now if any module can have.
    if any(world.allgather(os.path.exists(cache_from_source(__file__)))):
        return
    paths = sorted(path for pattern in _SHARED for path in _PACKAGE.glob(f"{pattern}.py"))
    own = {}
    for path in paths[world.rank :: world.size]:
        source = path.read_bytes()
        code = compile(source, path, "exec", dont_inherit=True)
        own[_key(source, path)] = marshal.dumps(code)
    for share in world.allgather(own):
        _compiled.update(share)
    sys.meta_path.insert(0, _Finder())


def _key(source: bytes, path: str | Path) -> tuple[object, ...]:
    """Return all that the bytecode depends on, since ranks may have different installations."""
    return MAGIC_NUMBER, sys.flags.optimize, os.fspath(path), source_hash(source)


class _Loader(SourceFileLoader):
    def source_to_code(self, data: Any, path: Any, *more: Any, **keywords: Any) -> Any:  # type: ignore[override]
        if shared := _compiled.get(_key(data, path)):
            return marshal.loads(shared)
        return super().source_to_code(data, path, *more, **keywords)


class _Finder:
    """Finds the package's modules as Python does, and has `_Loader` load them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith("mpiopt.") else None
        if spec is not None and type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.loader.path)
        return spec
