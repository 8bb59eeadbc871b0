"""A linear model of data, in files or in memory, as the source of a problem."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

from mpiopt.data import files, partition
from mpiopt.data.levels import listed
from mpiopt.data.options import ReadOptions, check_choice
from mpiopt.data.scaling import SCALINGS
from mpiopt.errors import InputError
from mpiopt.models.inference.requirements import check_options
from mpiopt.models.objectives import model_and_problem
from mpiopt.models.reading import read_site_column
from mpiopt.models.training_rows import TrainingRows, read_rows
from mpiopt.problems.glm.losses import (
    CLASSIFIERS,
    find_loss,
)
from mpiopt.problems.problem import Fold, Problem
from mpiopt.system.memory import out_of_memory

if TYPE_CHECKING:
    from mpiopt.data.readers.memory import RowsInMemory
    from mpiopt.data.site_column import SiteColumn

_DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class DataOptions(ReadOptions):
    """The data and the model to fit.

    Each field is the command-line option of its name, except `cv`. That names the penalty, ``l1``
    or ``l2``, which is left to cross-validation.
    """

    data: "str | os.PathLike[str] | tuple[str, ...] | RowsInMemory"
    loss: str = "logistic"
    l2: float = 1e-4
    nonconvex: float = 0.0
    intercept: bool = False
    scale: str = "none"
    partition: str = "shuffle"
    weighting: str = "samples"
    seed: int = 0
    class_weight: str = "none"
    cv: str = ""
    folds: int | str | None = None
    errors: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        loss, _ = find_loss(self.loss)
        check_choice("`scale`", self.scale, SCALINGS)
        check_choice("`partition`", self.partition, partition.PARTITIONS)
        check_choice("`weighting`", self.weighting, ("samples", "agents"))
        check_choice("`class_weight`", self.class_weight, ("none", "balanced"))
        check_choice("`errors`", self.errors, ("model", "robust", "site"))
        for option, value in ("`l2`", self.l2), ("`nonconvex`", self.nonconvex):
            if not 0 <= value < math.inf:
                raise InputError(f"{option} must be a finite number of at least 0, not {value}")
        if self.class_weight != "none" and loss not in CLASSIFIERS:
            raise InputError(f'`class_weight` needs `loss="logistic"` or softmax, not {loss}')
        if self.offset and loss == "softmax":
            raise InputError('`offset` needs one margin a row, and `loss="softmax"` has several')
        if self.site and self.partition != "shuffle":
            raise InputError("`site` and `partition` exclude each other: both deal out the rows")
        if self.errors:
            check_options(self)
        check_choice("`cv`", self.cv or None, ("l1", "l2"))
        is_count = isinstance(self.folds, Integral) and int(self.folds) >= 2
        if not (is_count or self.folds in (None, "sites")):
            raise InputError(
                f"`folds` must be a whole number of at least 2, or sites, not {self.folds!r}"
            )
        if self.cv and self.nonconvex:
            raise InputError(f'`{self.cv}="cv"` follows a convex fit, so leave out `nonconvex`')
        if self.cv and self.folds is None:
            object.__setattr__(self, "folds", _DEFAULT_FOLDS)

    @property
    def paths(self) -> tuple[str, ...]:
        """The paths in `data`, as they were given. Rows in memory have none."""
        if isinstance(self.data, str | os.PathLike):
            return (os.fspath(self.data),)
        return self.data if isinstance(self.data, tuple) else ()

    @property
    def name(self) -> str:
        """What messages call the data."""
        return listed(self.paths) or str(self.data)

    def site_count(self) -> int:
        """Return the number of files that are listed or found. A pattern leaves it open, as 0."""
        return 0 if files.is_agent_pattern(self.paths) else len(files.expand(self.paths))

    @cached_property
    def site_column(self) -> "SiteColumn | None":
        """The column that `site` names. It is read once, for the count and then for the deal."""
        return read_site_column(self)

    def required_agents(self, asked: int | None, ranks: int) -> int | None:
        """Return the number of values in the site column, if there is one."""
        column = self.site_column
        if column is None:
            return None
        sites = len(column.names)
        if asked not in (None, sites):
            raise column.refusal(f"`agents` is {asked}; leave it out")
        if ranks > sites:
            raise column.refusal(f"there are {ranks} ranks; start at most {sites}")
        return sites

    def build(self, agents: int, owned: range, fold: Fold) -> Problem:
        """Return `data_problem` for these options. Collective."""
        with self.memory_checked():
            return data_problem(self, agents, owned, fold)

    @contextmanager
    def memory_checked(self) -> Iterator[None]:
        """Refuse data that the memory cannot hold as they are read."""
        try:
            yield
        except MemoryError as error:
            raise InputError(f"reading {self.name} {out_of_memory(error)}") from None


def data_problem(options: DataOptions, agents: int, owned: range, fold: Fold) -> Problem:
    """Read the rows of the `owned` agents, and make their objectives.

    Collective. The ranks meet only in `fold`, to merge the columns of the agents' files, the
    counts of their rows, and the moments of their features.
    """
    return problem_of(read_rows(options, agents, owned, fold), options, agents, owned, fold)


def problem_of(
    data: TrainingRows, options: DataOptions, agents: int, owned: range, fold: Fold
) -> Problem:
    """Return the problem alone of `model_and_problem`. Collective."""
    return model_and_problem(data, options, agents, owned, fold)[1]
