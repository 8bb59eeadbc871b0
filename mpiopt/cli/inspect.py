"""``mpiopt inspect``: say what a run would read, site by site, without solving."""

import argparse
import io
import json
import sys

from mpiopt import exit_codes
from mpiopt.cli.options import add_options, merged, read_config, values_of
from mpiopt.errors import InputError
from mpiopt.models.inspection import Inspection
from mpiopt.models.training import DataOptions
from mpiopt.options import table
from mpiopt.options.requests import request_of


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the sub-command's arguments. It takes all of a run's, so that a command can be reused."""
    parser.add_argument("paths", nargs="*", metavar="PATH", help="the data, as for --data")
    parser.add_argument("--config", metavar="FILE.toml", help="the options of a run")
    add_options(parser.add_argument_group("data"), table.DATA_OPTIONS)
    others = [option for option in table.OPTIONS.values() if option not in table.DATA_OPTIONS]
    add_options(
        parser.add_argument_group("a run's other options; only --agents and --json count"), others
    )


def execute(args: argparse.Namespace) -> int:
    """Print the description. What a run would refuse after reading is refused after it."""
    if args.paths:
        args.data = args.paths + (args.data or [])
    values = values_of(args, table.OPTIONS.values())
    if args.config is not None:
        values = merged(read_config(args.config), values)
    if "data" not in values:
        raise InputError("name the data to inspect, with `data`")
    request = request_of(values)
    assert isinstance(request.problem, DataOptions)
    has_loss = "loss" in values
    inspection = Inspection.of(request.problem, request.agents, has_loss)
    if "json" in values:
        print(json.dumps(inspection.as_json()), flush=True)
    else:
        # A site or a level may have a name that the terminal's encoding lacks.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        print("\n".join(inspection.lines()), flush=True)
    inspection.check(has_loss)
    return exit_codes.SUCCESS
