"""The layout of the HDF5 result file, apart from the agents' arrays. One process, and no MPI.

HDF5 keeps strings of variable length in a heap without a checksum, and loops for ever on a damaged
one. So all text that is read back has a fixed length. The attributes that hold text are
copies for other readers, which h5py gives them as `str`.
"""

import json
import os
import platform
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiopt.errors import InputError, RunError
from mpiopt.solver.result import SUMMARY_KEYS, Result

FORMAT = b"mpiopt"
FORMAT_VERSION = 3

_TEXTS = ("status", "method", "reason")
_NUMBERS = [*(key for key in SUMMARY_KEYS if key not in ("x", *_TEXTS)), "gap"]
_CHUNK_BYTES = 1 << 20


def load(path: str | os.PathLike[str]) -> Result:
    """Read the result or checkpoint file at `path`. It needs no MPI, and the job may be running.

    Raises `InputError` for a file that is missing, damaged, foreign or from a later release.
    """
    with opened(path) as file:
        return read_result(file)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open a result file for reading, and turn whatever is wrong with it into `InputError`."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: {'not a file' if os.path.exists(path) else 'no such file'}")
    with damage_reported(path), _for_reading(path) as file:
        if not np.array_equal(file.attrs.get("format", b""), FORMAT):
            raise InputError(f"{path} is an HDF5 file, but not a result of mpiopt")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version}, and this mpiopt reads up to "
                f"{FORMAT_VERSION}: upgrade mpiopt"
            )
        yield file


@contextmanager
def damage_reported(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn what h5py raises for a bad file into `InputError`."""
    try:
        yield
    except (InputError, RunError):
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied") from None
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        if "already open for write" in str(error):
            raise InputError(
                f"{path} is open for writing in another program; close it there. If that program "
                "has crashed, HDF5's h5clear -s resets the file"
            ) from None
        cause = "an array fails its checksum" if "filter returned failure" in str(error) else error
        raise InputError(f"{path} is damaged, truncated or not a result file: {cause}") from None


def read_result(file: h5py.File) -> Result:
    """Read the result from an open file."""
    numbers = {key: _plain(file.attrs[key]) for key in _NUMBERS if key in file.attrs}
    numbers.setdefault("samples", None)
    settings = json.loads(_read(file["settings"]))
    # A file of format 1 has neither of these.
    texts = {key: _read(file[key]) for key in ("reason", "diagnosis") if key in file}
    history = read_group(file["history"])
    # Earlier releases had no link faults, and so no columns to count them.
    for name in ("lost_messages", "repeated_messages"):
        if name not in numbers:
            history[name] = np.zeros_like(history["iteration"])
    parts = json.loads(_read(file["parts"])) if "parts" in file else ()
    return Result(
        **numbers,
        **texts,
        status=_read(file["status"]),
        method=settings["method"],
        x=file["x"][()],
        history=history,
        parts=tuple(map(tuple, parts)),
        settings=settings,
        timing={name: float(seconds) for name, seconds in file["timing"].attrs.items()},
        model=read_group(file["model"]) if "model" in file else None,
        monitor_history=file["history"].attrs.get("monitor_bytes", np.empty(0, np.int64)),
    )


def write_result(file: h5py.File, result: Result, mpi: str) -> None:
    """Write `result` into a new file, with the versions of the libraries and of `mpi`."""
    file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)
    summary = {key: getattr(result, key) for key in (*_TEXTS, *_NUMBERS)}
    file.attrs.update({key: value for key, value in summary.items() if value is not None})
    settings = json.dumps(result.settings)
    write_group(file, {"x": result.x, "status": result.status, "settings": settings})
    write_group(file, {"reason": result.reason, "diagnosis": result.diagnosis})
    if result.parts:
        write_group(file, {"parts": json.dumps(result.parts)})
    write_group(file.create_group("history"), result.history)
    # The group's datasets are those that a resumed run repeats, and this it does not.
    file["history"].attrs["monitor_bytes"] = result.monitor_history
    file.create_group("timing").attrs.update(result.timing)
    if result.model is not None:
        write_group(file.create_group("model"), result.model)
    packages = ("mpiopt", "numpy", "scipy", "h5py", "mpi4py")
    versions = {name: import_module(name).__version__ for name in packages}
    file.create_group("versions").attrs.update(versions, python=platform.python_version(), mpi=mpi)


def write_group(group: h5py.Group, values: Mapping[str, Any]) -> None:
    """Write numbers, numeric arrays, strings and lists of strings, each with a checksum."""
    for name, value in values.items():
        listed = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
        array = _encoded(value) if listed or isinstance(value, str) else np.asarray(value)
        if array.ndim:
            new_array(group, name, array.shape, array.dtype)[...] = array
        else:
            # HDF5's own checksum needs chunks, which a scalar cannot have.
            group.create_dataset(name, data=array).attrs["crc32"] = zlib.crc32(array.tobytes())


def read_group(group: h5py.Group) -> dict[str, Any]:
    """Read what `write_group` wrote."""
    return {name: _read(group[name]) for name in group}


def new_array(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    """Create an array whose chunks carry checksums and are runs of its flattened entries."""
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    chunks, room = [], _CHUNK_BYTES // np.dtype(dtype).itemsize
    for length in reversed(shape):
        chunks.append(max(1, min(length, room)))
        room //= length
    return group.create_dataset(name, shape, dtype, chunks=tuple(chunks[::-1]), fletcher32=True)


def _for_reading(path: str | os.PathLike[str]) -> h5py.File:
    """Open a file without a lock, which many cluster file systems refuse.

    If this process has the file open already, HDF5 insists on the locking of that first time.
    """
    for locking in (False, "best-effort"):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking=True)


def _read(data: h5py.Dataset) -> Any:
    array = data[...]
    if not array.ndim and data.attrs["crc32"] != zlib.crc32(array.tobytes()):
        raise ValueError(f"{data.name} fails its checksum")
    if array.dtype.kind == "S":
        return np.strings.decode(array, "utf-8").tolist()
    return array if array.ndim else array.item()


def _encoded(text: str | Sequence[str]) -> NDArray[np.bytes_]:
    """Return fixed-length UTF-8. HDF5 would end a string at a NUL, so that is replaced."""
    items = [text] if isinstance(text, str) else text
    encoded = [item.replace("\0", "\ufffd").encode(errors="replace") for item in items]
    dtype = h5py.string_dtype("utf-8", max([1, *map(len, encoded)]))
    return np.array(encoded, dtype).reshape(() if isinstance(text, str) else -1)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
