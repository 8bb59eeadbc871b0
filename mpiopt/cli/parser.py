"""An argument parser whose complaints are input errors."""

import argparse
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NoReturn

from mpiopt.errors import InputError


class Parser(argparse.ArgumentParser):
    """Raises `InputError` in place of exiting, and takes no abbreviations.

    An abbreviation that works today could become ambiguous when an option is added.
    """

    def __init__(self, prog: str, description: str, add_help: bool = True) -> None:
        super().__init__(prog, description=description, allow_abbrev=False, add_help=add_help)
        # argparse knows -1 and -0.5 for numbers, but would take -1e-3 and -inf for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf(inity)?$)", re.IGNORECASE)

    @property
    def long_options(self) -> dict[str, argparse.Action]:
        """The options by long name, without the dashes."""
        return {
            flag[2:]: action
            for action in self._actions
            for flag in action.option_strings
            if flag.startswith("--")
        }

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Parse `arguments`. An unknown option gets the nearest valid one."""
        args, unknown = self.parse_known_args(arguments)
        if not unknown:
            return args
        word = unknown[0].partition("=")[0]
        if not word.startswith("-"):
            self.error(f"unexpected argument {unknown[0]!r}")
        nearest = get_close_matches(word.lstrip("-"), self.long_options, n=1)
        if nearest:
            raise InputError(f"unknown option {word}; did you mean --{nearest[0]}?")
        self.error(f"unknown option {word}")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")
