"""Finding the ways in which a file to predict may hold a model's inputs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpiopt.arrays import Ints
from mpiopt.data import cells
from mpiopt.data.non_features import reason_to_leave_out
from mpiopt.data.readers.arrays import LABEL_NAMES, ArrayFile
from mpiopt.data.sample import ROW_INDEX
from mpiopt.data.schema import find_column, find_columns
from mpiopt.errors import InputError
from mpiopt.models.prediction.placement import Inputs, OpenFile, Placement, Standing

_NO_OFFSET = "pass `no_offset` to predict at an offset of zero"


def placements(file: OpenFile) -> list[Placement]:
    """Return the ways in which `file` may hold the inputs, or refuse it if there is none."""
    sample = file.source.sample
    if sample.format is None:
        raise InputError(f"{file.path} holds no data")
    if sample.format == "libsvm":
        if file.inputs.schema.offset:
            raise InputError(
                f"the model needs an offset, which {file.path} cannot hold in LIBSVM format; use a "
                f"table or arrays, or {_NO_OFFSET}"
            )
        return _in_libsvm(file)
    offset = _offset_of(file)
    if file.inputs.schema.offset and offset is None:
        raise InputError(
            f"the model was fitted with the offset {file.inputs.schema.offset!r}, which is not "
            f"found in {file.path}; name it with `offset`, or {_NO_OFFSET}"
        )
    if file.options.features:
        found = _as_given(file)
    elif sample.named and file.inputs.schema.named:
        found = _by_name(file)
    else:
        return _by_position(file, offset)
    if _given_label(file) in (file.names[position] for position in found.columns):
        raise InputError(f"`label`: column {found.label!r} is a feature of the model")
    return [replace(found, offset=offset)]


def _offset_of(file: OpenFile) -> str | None:
    """Return the column or array that holds the model's offset, if that is beyond doubt."""
    trained = file.inputs.schema
    given = file.options.offset
    if not trained.offset:
        return None
    if isinstance(file.source, ArrayFile):
        return given or file.source.label_name(trained.offset)
    if given:
        return find_column(given, file.names, "`offset`")
    if file.source.sample.named and (trained.named or trained.format != "table"):
        return {cells.key(name): name for name in file.names}.get(cells.key(trained.offset))
    # A file that lacks any column of the training table might lack this one.
    kept = _kept(file)
    position = file.inputs.position_of(trained.offset)
    if position is None or len(kept) != file.inputs.width or file.options.features:
        return None
    return file.names[kept[position]]


def _given_label(file: OpenFile) -> str | None:
    """Return the column of a table that the option `label` names."""
    if file.source.sample.format != "table" or not file.options.label:
        return None
    return find_column(file.options.label, file.names, "`label`")


def _kept(file: OpenFile) -> list[int]:
    """Return the positions of the columns that the option `ignore` leaves."""
    ignored = set(find_columns(file.options.ignore, file.names, "`ignore`"))
    return [position for position in range(len(file.names)) if position not in ignored]


def _named_label(file: OpenFile, features: Ints | None = None) -> str | None:
    """Return the column or array that the user or its name makes the label, among no `features`."""
    trained = file.inputs.schema
    if isinstance(file.source, ArrayFile):
        own = file.source.label_name(trained.label)
        return file.options.label or own or file.source.label_name(None)
    if given := _given_label(file):
        return given
    if not file.source.sample.named:
        return None
    others = set(_kept(file)).difference([] if features is None else features.tolist())
    present = {cells.key(file.names[position]): file.names[position] for position in others}
    wanted = [trained.label] if trained.label else []
    if trained.format != "table" or not trained.named:
        wanted += LABEL_NAMES
    return next((present[key] for key in map(cells.key, wanted) if key in present), None)


def _as_given(file: OpenFile) -> Placement:
    columns = np.array(find_columns(file.options.features, file.names, "`features`"), int)
    count = len(file.inputs.positions)
    if len(columns) != count:
        raise InputError(f"`features` names {len(columns)} columns, and the model takes {count}")
    return Placement(columns, _named_label(file, columns), by_name=True)


def _by_name(file: OpenFile) -> Placement:
    inputs = file.inputs
    kept = _kept(file)
    present = {cells.key(file.names[position]): position for position in kept}
    names = [inputs.name(index) for index in range(len(inputs.positions))]
    for name in names:
        if cells.key(name) not in present:
            raise InputError(
                f"{file.path} has no column {name!r}, which the model needs; if its columns have "
                "other names, list them in the model's order with `features`"
            )
    columns = np.array([present[cells.key(name)] for name in names], int)
    placement = Placement(columns, _named_label(file, columns), by_name=True)
    # Arrays give their label no name that a table would have.
    is_open = inputs.schema.format == "arrays" and file.source.sample.format == "table"
    if placement.label is None and is_open:
        trained = set(map(cells.key, inputs.schema.columns))
        trained.add(cells.key(_offset_of(file) or ""))
        others = [file.names[at] for key, at in present.items() if key not in trained]
        others = [name for name in others if not reason_to_leave_out(name, file.source.sample)]
        if len(others) == 1:
            return replace(placement, label=others[0], is_label_guessed=True)
    return placement


@dataclass(frozen=True)
class _Layout:
    """A file of `width` columns with the inputs at `columns`, and perhaps a `label` column."""

    width: int
    columns: Ints
    label: int | None
    standing: Standing


def _layouts(inputs: Inputs, with_label: bool) -> Iterator[_Layout]:
    """Yield the training data's columns less those that a file may lack, the likeliest first.

    The offset is never among them, as it has been found already.
    """
    label = inputs.position_of(inputs.schema.label)
    is_unused = np.ones(inputs.width, bool)
    is_unused[inputs.positions] = False
    lacking = []
    if label is not None:
        is_unused[label] = False
        lacking = [] if with_label else [label]
    offset = inputs.position_of(inputs.schema.offset)
    if offset is not None:
        is_unused[offset] = False
        lacking.append(offset)
    row_index = inputs.position_of(ROW_INDEX)
    weight = inputs.position_of(inputs.schema.weight)
    ignored = [at for at in np.flatnonzero(is_unused).tolist() if at not in (row_index, weight)]
    absences: list[list[int]] = [[]]
    if weight is not None:
        absences.append([weight])
    if ignored:
        absences += [absent + ignored for absent in absences]
    if row_index is not None:
        absences = [[*absent, row_index] for absent in absences] + absences

    standing = Standing.USUAL
    for absent in absences:
        is_present = np.ones(inputs.width, bool)
        is_present[absent + lacking] = False
        moved = np.cumsum(is_present) - 1
        width = int(is_present.sum())
        if not with_label:
            yield _Layout(width, moved[inputs.positions], None, standing)
        elif label is not None:
            yield _Layout(width, moved[inputs.positions], int(moved[label]), standing)
        else:
            yield _Layout(width + 1, moved[inputs.positions], width, standing)
            yield _Layout(width + 1, moved[inputs.positions] + 1, 0, Standing.POSSIBLE)
        standing = Standing.POSSIBLE
    # The order of the option `features` may differ from that of the training file.
    count = len(inputs.positions)
    yield _Layout(count + with_label, np.arange(count), count if with_label else None, standing)


def _by_position(file: OpenFile, offset: str | None) -> list[Placement]:
    inputs = file.inputs
    sample = file.source.sample
    is_table = sample.format == "table"
    is_as_trained = inputs.schema.format != "table" and sample.width == inputs.width
    lacks_offset = bool(inputs.schema.offset) and offset is None
    if is_as_trained and not (sample.columns or file.options.ignore or lacks_offset):
        # Such a matrix can be read in one way only, and may have too many columns to go through.
        return [Placement(inputs.positions, _named_label(file), offset=offset)]
    kept = [at for at in _kept(file) if not reason_to_leave_out(file.names[at], file.source.sample)]
    if is_table:
        kept = [at for at in kept if file.names[at] != offset]
    # With a name for every column, the letters a and b are more likely features than a label.
    label = _named_label(file)
    if is_table and label is not None and not file.options.label and len(label) == 1:
        label = label if label.lower() == "y" and label == file.names[kept[-1]] else None
    found: list[Placement] = []

    def add(layout: _Layout, among: list[int], label: str | None, advice: str = "") -> None:
        if layout.width != len(among):
            return
        columns = np.array(among, int)[layout.columns]
        if label is None and layout.label is not None:
            label = file.names[among[layout.label]]
        is_feature = is_table and label is not None and file.names.index(label) in columns
        is_new = not any(
            each.label == label and np.array_equal(each.columns, columns) for each in found
        )
        if is_new and not is_feature:
            standing = Standing.SUSPECT if advice else layout.standing
            found.append(Placement(columns, label, standing, advice=advice, offset=offset))

    if is_table:
        for layout in _layouts(inputs, with_label=True):
            add(layout, kept, label)
    others = [at for at in kept if not is_table or file.names[at] != label]
    for layout in _layouts(inputs, with_label=False):
        add(layout, others, label)
    usable = bool(found)
    if is_table and label is None and kept:
        first = file.names[kept[0]]
        identifier = f"column {first} is an identifier, pass `ignore={first}`"
        for layout in _layouts(inputs, with_label=False):
            add(layout, kept[1:], None, f"the file has no labels and {identifier}")
            add(layout, kept[1:], first, f"column {first} is the label, pass `label={first}`")
    if not usable:
        raise _wrong_width(file, len(kept))
    return found


def _wrong_width(file: OpenFile, width: int) -> InputError:
    inputs = file.inputs
    count = len(inputs.positions)
    usual = next(_layouts(inputs, with_label=False)).width
    needs = f"the model's {count} features"
    if usual != count:
        needs += f", or all {usual} of the training data"
    if file.source.sample.format == "table":
        needs += ", and perhaps a label"
    return InputError(
        f"{file.path} has {width} columns; without names to go by, it needs {needs}; say which "
        "they are with `features`, or leave others out with `ignore`"
    )


def _in_libsvm(file: OpenFile) -> list[Placement]:
    inputs = file.inputs
    options = file.options
    for option, value in ("`label`", options.label), ("`ignore`", options.ignore):
        if value:
            raise InputError(f"{option} needs a table, and {file.path} is in LIBSVM format")
    if options.features:
        return [Placement(_given_indices(file), "", by_name=True)]
    used = file.index_range
    is_own_format = inputs.schema.format == "libsvm"
    usual_base = options.index_base
    if usual_base is None:
        usual_base = _usual_base(file) if is_own_format else used.start
    found: list[Placement] = []
    layouts = _layouts(inputs, with_label=False)
    for layout in [next(layouts)] if is_own_format else layouts:
        for base in usual_base, 1 - usual_base:
            is_usual = base == usual_base and layout.standing is Standing.USUAL
            fits = used.start >= base and used.stop <= base + layout.width
            if base != usual_base:
                # Few rows fit any model, so they have to reach from its first or to its last index.
                fits &= options.index_base is None and used.stop == base + layout.width
            is_new = not any(
                each.base == base and np.array_equal(each.columns, layout.columns) for each in found
            )
            if is_new and (fits or (is_usual and is_own_format)):
                standing = Standing.USUAL if is_usual else Standing.POSSIBLE
                found.append(Placement(layout.columns, "", standing, base))
    if not found:
        raise InputError(
            f"{file.path} has features {used.start} to {used.stop - 1}, and the model takes "
            f"{len(inputs.positions)}; list their indices with `features`, or see `index_base`"
        )
    return found


def _usual_base(file: OpenFile) -> int:
    """Return the training data's index base, unless the file lacks a feature 0 that it had."""
    inputs = file.inputs
    summary = inputs.model.summary
    if inputs.base == 0 and summary is not None and file.index_range == range(1, inputs.width + 1):
        return int(summary.nonzeros[0] == summary.values[0])
    return inputs.base


def _given_indices(file: OpenFile) -> Ints:
    items = [item.strip() for item in ",".join(file.options.features).split(",")]
    count = len(file.inputs.positions)
    if len(items) != count or not all(item.isdecimal() and len(item) < 9 for item in items):
        raise InputError(f"`features` must list the indices of the model's {count} features")
    return np.array(items, int)
