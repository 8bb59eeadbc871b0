"""The roles that all agents give to the columns."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from mpiopt.data import cells
from mpiopt.data.options import ReadOptions
from mpiopt.data.sample import FORMAT_NAMES, ROW_INDEX, ColumnSample
from mpiopt.errors import InputError, unknown_name

MISSING_HINT = 'pass `missing="drop"` or `missing="mean"`'
_LABEL = re.compile(r"y|labels?|target|class|outcome|response", re.IGNORECASE)


def offset_fault(value: float) -> str:
    """Say what is wrong with an offset that is NaN or infinite."""
    what = "is missing" if math.isnan(value) else f"is {value}"
    if value < 0:
        what += ", as the log of a zero exposure is"
    return f'the offset {what}; pass `missing="drop"` to leave out such rows'


@dataclass(frozen=True)
class Schema:
    """The roles of the columns.

    Attributes
    ----------
    format, columns, named
        As in `ColumnSample`.
    features
        A table's feature columns, in the order of x. Other formats deliver all of theirs.
    text
        The feature and label columns that hold text. A site column is always read as text.
    literal
        The text columns that the option `categorical` names. In them only an empty cell is
        missing, and a word such as NA is a category.
    label, weight, offset, site
        Their columns or arrays, if any. An empty name is the format's usual label.
    decimal
        The decimal mark for a table that does not prove its own.
    label_may_lack
        Whether a table's label may be missing whatever `missing` says, as in prediction.
    """

    format: str
    columns: tuple[str, ...] = ()
    named: bool = False
    features: tuple[str, ...] = ()
    text: frozenset[str] = frozenset()
    literal: frozenset[str] = frozenset()
    label: str | None = None
    weight: str | None = None
    decimal: str | None = None
    label_may_lack: bool = False
    offset: str | None = None
    site: str | None = None

    @property
    def numeric_features(self) -> list[str]:
        """The columns of `Rows.numbers`."""
        return [name for name in self.features if name not in self.text]

    @property
    def text_features(self) -> list[str]:
        """The columns of `Rows.texts`."""
        return [name for name in self.features if name in self.text]


def agree_schema(sample: ColumnSample, options: ReadOptions) -> Schema:
    """Give each column its role, from the sample of all files."""
    if sample.format is None:
        raise InputError(f"{sample.path} holds no data")
    if sample.format == "table":
        return _table_schema(sample, options)
    unusable: dict[str, object] = {"`categorical`": options.categorical}
    if sample.format == "libsvm":
        unusable |= {"`label`": options.label, "`sample_weight`": options.sample_weight}
        unusable |= {"`offset`": options.offset, "`site`": options.site}
    for option, value in unusable.items():
        if value:
            raise InputError(
                f"{option} needs a table, and {sample.path} is {FORMAT_NAMES[sample.format]}"
            )
    # These formats have no text features. The empty name stands for their label.
    return Schema(
        sample.format,
        sample.columns,
        sample.named,
        text=frozenset([""] if sample.is_text("") else []),
        label=options.label or "",
        weight=options.sample_weight,
        offset=options.offset or None,
        site=options.site or None,
    )


def _table_schema(sample: ColumnSample, options: ReadOptions) -> Schema:
    """By default the last column is the label, and all others that may be are features."""
    columns = sample.columns

    def names_of(wanted: Sequence[str], option: str) -> list[str]:
        return [columns[index] for index in find_columns(wanted, columns, option)]

    def name_of(wanted: str | None, option: str) -> str | None:
        return find_column(wanted, columns, option) if wanted else None

    chosen = names_of(options.features, "`features`")
    ignored = names_of(options.ignore, "`ignore`")
    categorical = names_of(options.categorical, "`categorical`")
    weight = name_of(options.sample_weight, "`sample_weight`")
    offset = name_of(options.offset, "`offset`")
    site = name_of(options.site, "`site`")
    if options.label:
        label = find_column(options.label, columns, "`label`")
    else:
        label = _last_column(sample)
    other_roles: dict[str, Sequence[str | None]] = {
        "`features`": chosen,
        "`ignore`": ignored,
        "`sample_weight`": [weight],
        "`offset`": [offset],
        "`site`": [site],
    }
    for option, names in other_roles.items():
        if label in names:
            raise InputError(
                f"{option} names the label column {label!r}; choose another with `label`"
            )
    for option, name in ("`offset`", offset), ("`site`", site):
        if name in chosen:
            raise InputError(
                f"{option} and `features` both name column {name!r}; to use it in both ways, give "
                "the file a copy of it"
            )
    if site and site in (weight, offset):
        raise InputError(f"`site` names column {site!r}, which holds the weights or the offsets")

    from mpiopt.data.non_features import reason_to_leave_out

    candidates = chosen or [
        name for name in columns if name in categorical or not reason_to_leave_out(name, sample)
    ]
    left_out = {label, weight, offset, site, *ignored}
    features = tuple(name for name in candidates if name not in left_out)
    categorical += [name for name in features if cells.key(name) in sample.categories]
    text = {name for name in (*features, label) if sample.is_text(name) or name in categorical}
    # If the files differ in their decimal mark, one that proves none has nothing to go by.
    decimal = None
    if len(sample.decimals) == 1:
        (decimal,) = sample.decimals
    return Schema(
        format="table",
        columns=columns,
        named=sample.named,
        features=features,
        text=frozenset(text),
        literal=frozenset(categorical),
        label=label,
        weight=weight,
        decimal=decimal,
        offset=offset,
        site=site,
    )


def _last_column(sample: ColumnSample) -> str:
    """Return the column in which most tables end, which does not depend on their order."""
    ends = sample.last_columns
    if not ends:
        return sample.columns[-1]
    usual = max(ends, key=lambda key: len(ends[key]))
    if 2 * len(ends[usual]) <= sum(map(len, ends.values())):
        raise InputError(f"{_different_ends(sample)}; name the label column with `label`")
    return _name_of(usual, sample)


def _different_ends(sample: ColumnSample) -> str:
    first, second, *_ = (
        f"{paths[0]} ends in column {_name_of(key, sample)!r}"
        for key, paths in sample.last_columns.items()
    )
    return f"the last column is the label by default, but {first} and {second}"


def _name_of(key: str, sample: ColumnSample) -> str:
    return next(name for name in sample.columns if cells.key(name) == key)


def column_warnings(sample: ColumnSample, schema: Schema, options: ReadOptions) -> list[str]:
    """Return the doubts about the roles that a table's columns have got by default."""
    if schema.format != "table" or schema.label is None:
        return []
    from mpiopt.data.non_features import doubt_about_numbers, reason_to_leave_out

    warnings = []
    if not options.label and len(sample.last_columns) > 1:
        warnings.append(
            f"{_different_ends(sample)}; {schema.label!r} is taken, as most files end in it, "
            "unless `label` names another"
        )
    reason = reason_to_leave_out(schema.label, sample)
    if reason and not options.label:
        warnings.append(
            f"{sample.path}: the last column, {schema.label!r}, is taken as the label, but looks "
            f"like {reason}; `label` names another"
        )
    in_folders = [name for name in schema.features if cells.key(name) in sample.constants]
    if not options.label and (named := next(filter(_LABEL.fullmatch, in_folders), None)):
        warnings.append(
            f"{sample.path}: the folders' column {named!r} is taken as a feature, and the files' "
            f"last column, {schema.label!r}, as the label; `label` says which it is"
        )
    if options.features:
        return warnings
    ignored = find_columns(options.ignore, sample.columns, "`ignore`")
    # The readers have their own note on a first column without a name.
    settled = {ROW_INDEX, schema.label, schema.weight, schema.offset, schema.site, *schema.text}
    settled.update(sample.columns[index] for index in ignored)
    features = set(schema.features)
    for name in sample.columns:
        if name in settled:
            continue
        if name in features:
            doubt = doubt_about_numbers(name, sample, is_alone=len(features) == 1)
        else:
            doubt = f"is left out as {reason_to_leave_out(name, sample)}; `features` can keep it"
        if doubt:
            warnings.append(f"{sample.path_of(name)}: column {name!r} {doubt}")
    return warnings


def find_columns(wanted: Sequence[str], columns: Sequence[str], option: str) -> list[int]:
    """Return the positions of the `wanted` columns, each once. Messages name the `option`.

    An item is a column's name or number, or several with commas between them. A name that itself
    holds a comma is taken whole.
    """
    if not wanted:
        return []
    positions = {cells.key(name): index for index, name in enumerate(columns)}
    found = []
    for item in wanted:
        names = [item] if cells.key(item) in positions else item.split(",")
        for name in filter(None, names):
            index = positions.get(cells.key(name))
            if index is None:
                index = _numbered_column(name.strip(), columns, option)
            found.append(index)
    return list(dict.fromkeys(found))


def find_column(name: str, columns: Sequence[str], option: str) -> str:
    """Return the name of the one column that `name` gives, by name or by number."""
    found = find_columns([name], columns, option)
    if len(found) != 1:
        raise InputError(f"{option} takes one column, not {name!r}")
    return columns[found[0]]


def _numbered_column(name: str, columns: Sequence[str], option: str) -> int:
    """Read `name` as a position, which counts from the end if it is negative."""
    if not name.removeprefix("-").isdecimal():
        raise InputError(f"{option}: {unknown_name('column', name, columns[:1000])}")
    if len(name) > 12 or not -len(columns) <= int(name) < len(columns):
        raise InputError(f"{option}: no column {name}; the {len(columns)} columns count from 0")
    return int(name) % len(columns)
