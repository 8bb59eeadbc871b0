"""Sizes beyond which a data file is refused before anything is allocated for it."""

MAX_UNKNOWNS = 100_000_000
MAX_COLUMNS = 1_000_000
MAX_CLASSES = 1_000
MAX_CATEGORIES = 10_000
MAX_SITES = 1_000
MAX_LINE_BYTES = 1 << 28
MAX_HEAD_LINE_BYTES = 1 << 24

MEMORY_HINT = "allow the job more memory, or give each machine fewer `agents`"
