"""Reading a data set on all ranks: which file goes to whom, and what the files agree on."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import chain
from operator import add, or_
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from mpiopt.data import files, partition
from mpiopt.data.levels import listed
from mpiopt.data.profiles import FileProfile, ProfiledFile, profile_in_pieces
from mpiopt.data.readers.formats import Source
from mpiopt.data.readers.partitioned import open_file, partition_columns
from mpiopt.data.rows import Batch, RowBuffer, Rows
from mpiopt.data.sample import ColumnSample
from mpiopt.data.schema import Schema, agree_schema, column_warnings
from mpiopt.errors import InputError
from mpiopt.models.labels import within_domain
from mpiopt.models.site_comparison import column_doubts, exposure_doubts
from mpiopt.problems.glm.losses import LOG_LINKED
from mpiopt.problems.problem import Fold

if TYPE_CHECKING:
    from mpiopt.data.site_column import SiteColumn
    from mpiopt.models.training import DataOptions

K = TypeVar("K")
T = TypeVar("T")

_log = logging.getLogger("mpiopt")


class Reading(NamedTuple):
    """What one rank has read, and what all ranks know of the whole.

    Attributes
    ----------
    buffers
        The rows of each of this rank's agents.
    profiles
        That of every file which has rows, by its path, in the order of the files.
    sites
        The name of each agent's site, if the agents are the values of a column or the files.
    site_profiles
        That of every value of a site column, by what messages call it.
    """

    sample: ColumnSample
    schema: Schema
    buffers: list[RowBuffer]
    profiles: dict[str, FileProfile]
    sites: tuple[str, ...]
    site_profiles: dict[str, FileProfile]


def read_site_column(options: "DataOptions") -> "SiteColumn | None":
    """Read the column by which the rows are dealt out, if there is one. Not collective."""
    # Rows that a rank has passed as its own stay with it.
    if not options.site or getattr(options.data, "rank", None) is not None:
        return None
    from mpiopt.data.site_column import SiteColumn

    if files.is_agent_pattern(options.paths):
        raise InputError("`site` deals out the rows, but {agent} gives each agent its own file")
    alone = _Team(1, range(1), lambda summaries, merge: reduce(merge, summaries))
    sources = _open(options, alone).sources
    sample = reduce(ColumnSample.merge, [source.sample for source in sources])
    return SiteColumn.read(sources, agree_schema(sample, options), options.name)


def read_data(
    options: "DataOptions",
    agents: int,
    owned: range,
    fold: Fold,
    detailed: bool = False,
    site_column: "SiteColumn | None" = None,
) -> Reading:
    """Read the rows of the `owned` agents. Collective. The rank of agent 0 gives the warnings.

    The profiles are `detailed` if that is asked for, or if there are sites to compare. A caller
    that has the `site_column` already saves reading it again.
    """
    team = _Team(agents, owned, fold)
    data_set = _open(options, team)
    site_column = site_column or read_site_column(options)
    if site_column is not None:
        if len(site_column.names) != agents:
            raise site_column.refusal(
                f"the graph has {agents} nodes; give one of that size, or a family such as ring"
            )
        team.warn(*site_column.doubts())
        data_set = data_set._replace(site_column=site_column)
    sample = data_set.merge([source.sample for source in data_set.sources], ColumnSample.merge)
    team.warn(*sample.notes)
    schema = agree_schema(sample, options)
    team.warn(*column_warnings(sample, schema, options))

    schemas = data_set.schemas(schema)
    detailed = detailed or data_set.has_sites
    # The weights of a matrix in memory have no name.
    exposures = (
        bool(schema.offset or schema.weight) or getattr(options.data, "weights", None) is not None
    )
    profiled = [
        ProfiledFile(source, own, detailed, exposures and data_set.has_parts)
        for source, own in zip(data_set.sources, schemas, strict=True)
    ]
    buffers, profiles = data_set.read(profiled)
    if schema.format == "libsvm" and options.index_base is None and len(profiles) > 1:
        shifted = _files_to_shift(profiles, team)
        if shifted:
            buffers.clear()
            profiled = [
                ProfiledFile(_Shifted(source) if _path(source) in shifted else source, schema, True)
                for source in data_set.sources
            ]
            buffers, profiles = data_set.read(profiled)
    if schema.format == "table":
        from mpiopt.data.totals import check_totals

        for file in profiled:
            if _path(file.source) in profiles:
                check_totals(file, profiles[_path(file.source)])
    sites = data_set.site_names(schema)
    site_profiles = _site_profiles(buffers, sites, schema, exposures, team) if site_column else {}
    doubts = column_doubts(site_profiles, "sites", sample, schema, options)
    # Files that are sites too would get each warning twice.
    if detailed and not doubts:
        doubts = column_doubts(profiles, "files", sample, schema, options)
    team.warn(*doubts)
    team.warn(*(exposure_doubts(site_profiles, options) or exposure_doubts(profiles, options)))
    return Reading(sample, schema, buffers, profiles, sites, site_profiles)


class _Team(NamedTuple):
    """This rank's place among those that read: it has the `owned` of all `agents`."""

    agents: int
    owned: range
    fold: Fold

    def union(
        self, entries: dict[K, T], merge: Callable[[dict[K, T], dict[K, T]], dict[K, T]] = or_
    ) -> dict[K, T]:
        """Merge one mapping from each rank. Collective."""
        return self.fold([entries, *({} for _ in self.owned[1:])], merge)

    def warn(self, *warnings: str) -> None:
        """Give `warnings`, which all ranks have, once for the job."""
        if 0 in self.owned:
            for warning in warnings:
                _log.warning("%s", warning)


class _DataSet(NamedTuple):
    """The open `sources` of one rank.

    If the rows are to be dealt out, it `is_shared`, and every rank has all files. Otherwise a rank
    has one for each of its agents. It `has_sites` if there are several files in all.
    """

    sources: list[Source]
    is_shared: bool
    has_sites: bool
    options: "DataOptions"
    team: _Team
    site_column: "SiteColumn | None" = None

    @property
    def has_parts(self) -> bool:
        """Whether the rows come from several files, or from the memory of several ranks."""
        return self.has_sites or not self.is_shared

    def merge(self, summaries: list[T], merge: Callable[[T, T], T]) -> T:
        """Merge the `summaries`, one for each source, over all files. Collective."""
        if self.is_shared:
            return reduce(merge, summaries)
        return self.team.fold(summaries, merge)

    def schemas(self, schema: Schema) -> list[Schema]:
        """Return the schema of each source, with the decimal mark that suits it. Collective."""
        if schema.format != "table" or not self.has_sites or self.options.decimal:
            return [schema] * len(self.sources)
        from mpiopt.data import decimals

        readings = [decimals.readings_of(source, schema) for source in self.sources]
        usual = self.merge([each.certain for each in readings], decimals.merge_sizes)
        return [replace(schema, decimal=each.choose(usual, schema.decimal)) for each in readings]

    def read(self, profiled: list[ProfiledFile]) -> tuple[list[RowBuffer], dict[str, FileProfile]]:
        """Return the rows of each owned agent, and the profiles of all files. Collective."""
        team = self.team
        if self.is_shared:
            batches = chain.from_iterable(map(self._batches, profiled))
            buffers = partition.deal(batches, self._owners(profiled), team.owned)
        else:
            buffers = [_all_rows(self._batches(file)) for file in profiled]
        own = {_path(file.source): file.profile for file in profiled if file.profile}
        profiles = team.union(own, _merge_profiles)
        if self.is_shared:
            # A rank may have no row of a short file, which would put that file out of order.
            paths = map(_path, self.sources)
            profiles = {path: profiles[path] for path in paths if path in profiles}
        return buffers, profiles

    def site_names(self, schema: Schema) -> tuple[str, ...]:
        """Return a name for each agent, unless the rows are dealt out by no column. Collective."""
        if self.site_column is not None:
            return self.site_column.names
        if schema.site:
            from mpiopt.data.site_column import only_site

            return tuple(self.merge([[only_site(each, schema)] for each in self.sources], add))
        if not isinstance(self.options.data, str | os.PathLike | tuple):
            return self.options.data.site_names
        if self.is_shared or not self.has_sites:
            return ()
        paths = self.merge([[_path(source)] for source in self.sources], add)
        names = [os.path.basename(path) for path in paths]
        if len(set(names)) < len(names):
            names = paths
        # A file's name need not be valid text, which a result file would refuse.
        return tuple(os.fsencode(name).decode(errors="replace") for name in names)

    def _batches(self, file: ProfiledFile) -> Iterator[Batch]:
        """Go through a file for the fit, with the checks that depend on the model."""
        options = self.options
        for batch in file.batches():
            if options.site:
                from mpiopt.data.site_column import without_siteless

                batch = batch.changed(without_siteless)
            if options.loss.partition(":")[0] in LOG_LINKED:
                batch = within_domain(batch, _path(file.source), options.loss, options.missing)
            yield batch

    def _owners(self, profiled: list[ProfiledFile]) -> partition.Owners:
        """Decide which agent gets which row. Collective."""
        agents = self.team.agents
        if self.site_column is not None:
            return self.site_column.owner_of
        if self.options.partition == "shuffle":
            return partition.shuffled(agents, self.options.seed)
        # The first pass needs no feature.
        batches = chain.from_iterable(
            file.source.batches(replace(file.schema, features=(), weight=None, offset=None))
            for file in profiled
        )
        if self.options.partition == "contiguous":
            return partition.contiguous(sum(batch.count for batch in batches), agents)
        # The ranks take turns at the batches, so that the job parses each label once.
        own = {
            index: batch.parse_all().labels
            for index, batch in enumerate(batches)
            if batch.count and index % agents in self.team.owned
        }
        labels = self.team.union(own)
        return partition.by_label([labels[index] for index in sorted(labels)], agents)


def _open(options: "DataOptions", team: _Team) -> _DataSet:
    """Open the files that this rank has to read. Collective."""
    if not isinstance(options.data, str | os.PathLike | tuple):
        is_shared = options.data.rank is None
        source = options.data.open(options)
        # Comparing the ranks' matrices would take as long as fitting them. A table has a `label`.
        return _DataSet([source], is_shared, not is_shared and bool(options.label), options, team)
    if files.is_agent_pattern(options.paths):
        if options.partition != "shuffle":
            raise InputError("`partition` deals out one file, but {agent} gives each agent its own")
        paths = files.agent_files(options.paths[0], team.agents, team.owned)
        sources = [open_file(path, options) for path in paths]
        return _DataSet(sources, False, team.agents > 1, options, team)

    paths = files.expand(options.paths)
    team.fold([paths] * len(team.owned), _same_files)
    columns = partition_columns(paths)
    has_sites = len(paths) > 1
    is_shared = not has_sites or len(paths) != team.agents or options.partition != "shuffle"
    is_shared |= bool(options.site)
    if not is_shared:
        paths = paths[team.owned.start : team.owned.stop]
    sources = [open_file(path, options, columns) for path in paths]
    return _DataSet(sources, is_shared, has_sites, options, team)


def _same_files(left: list[str], right: list[str]) -> list[str]:
    if left != right:
        raise InputError(
            f"`data`: only some ranks see {min(set(left) ^ set(right))}; where each machine has "
            "files of its own, name them with {agent}"
        )
    return left


def _path(source: Source) -> str:
    return source.sample.path


def _all_rows(batches: Iterator[Batch]) -> RowBuffer:
    buffer = RowBuffer()
    for batch in batches:
        buffer.add(batch.parse_all())
    return buffer


def _merge_profiles(
    left: dict[str, FileProfile], right: dict[str, FileProfile]
) -> dict[str, FileProfile]:
    both = {path: left[path].merge(right[path]) for path in left.keys() & right.keys()}
    return left | right | both


def _files_to_shift(profiles: Mapping[str, FileProfile], team: _Team) -> set[str]:
    """Return the LIBSVM files that count from 1 among others that count from 0, and warn."""
    from mpiopt.data import sites

    found = sites.counted_from_one(profiles)
    certain = [path for path in found if found[path]]
    doubtful = [path for path in found if not found[path]]
    if certain:
        team.warn(
            f"the feature indices of {listed(certain)} count from 1, and are moved down to "
            "match the other files, which count from 0; `index_base=0` leaves them as they are"
        )
    if doubtful:
        team.warn(
            f"the feature indices of {listed(doubtful)} may count from 1, but are read from 0, "
            "as in the other files; if that is right, pass `index_base=0`"
        )
    return set(certain)


class _Shifted:
    """A LIBSVM file whose indices are read as one less."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.sample = source.sample

    def batches(self, schema: Schema) -> Iterator[Batch]:
        for batch in self._source.batches(schema):
            yield batch.changed(self._shift)

    @staticmethod
    def _shift(rows: Rows) -> Rows:
        return replace(rows, numbers=rows.numbers[:, 1:])


def _site_profiles(
    buffers: list[RowBuffer], names: tuple[str, ...], schema: Schema, exposures: bool, team: _Team
) -> dict[str, FileProfile]:
    """Return the profile of each site, from the `buffers` of the owned agents. Collective."""
    is_table = schema.format == "table"
    own = {
        f"site {names[agent]!r}": profile_in_pieces(buffer.rows(), is_table, exposures)
        for agent, buffer in zip(team.owned, buffers, strict=True)
    }
    return team.union(own)
