"""Messages about rows in memory. The readers word theirs for files, and these are respelt."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from mpiopt.errors import InputError
from mpiopt.models.log_filter import filtered_log

# Longer phrases come before their parts.
_PHRASES = {
    ", or `label` for another column": "",
    "choose the column with `label`, or use": "use",
    "; choose another with `label`": "",
    "the weights add up to 0": "every weight is zero",
    'pass `decimal="point"` or `decimal="comma"`': "convert the column to numbers",
    "; see `decimal`": "; convert the column to numbers",
    "which another file has": "which another rank has",
    "some agents' labels": "some ranks' labels",
    "; leave the copy out of `data`": "; each rank passes only its own rows",
    "all the other files together": "all the other ranks together",
    ", the decimal mark (`decimal`)": "",
    ", its decimal mark (`decimal`)": "",
    " and its decimal mark (`decimal`)": "",
    "give the file a copy": "give X a copy",
    "name it with `offset`, or pass `no_offset`": "pass `offset`, or `offset=0`",
    "the file has no labels and ": "",
    "this file's": "these",
    "`label`": "y",
    "`site`": "`sites`",
}


@contextmanager
def in_python_terms() -> Iterator[None]:
    """Respell the input errors and the warnings of a block for a caller who has no file."""

    def respell(record: logging.LogRecord) -> bool:
        record.msg = _respelt(record.getMessage())
        record.args = ()
        return True

    try:
        with filtered_log(respell):
            yield
    except InputError as error:
        error.args = (_respelt(str(error)),)
        raise


def _respelt(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return message
