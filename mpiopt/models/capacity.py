"""How many coefficients a fit can have in the memory at hand."""

import socket
from collections import Counter
from operator import add

from mpiopt.problems.problem import Fold
from mpiopt.system.memory import available_bytes

# A rank's peak memory for each coefficient of a wide model: the curvature pairs, the stop test and
# the features' names. What its agents need besides depends on the method, and is checked later.
_BYTES_A_RANK = 550


def max_coefficients(local_agents: int, fold: Fold) -> int:
    """Return how many coefficients a rank with `local_agents` has the memory for. Collective."""
    return int(rank_memory(local_agents, fold) / _BYTES_A_RANK)


def rank_memory(local_agents: int, fold: Fold) -> float:
    """Return the bytes that a rank with `local_agents` may still take. Collective."""
    host = socket.gethostname()
    # The first of a rank's agents stands for the rank.
    counts = [Counter({host: int(agent == 0)}) for agent in range(local_agents)]
    ranks_on_host = fold(counts, add)[host]
    return available_bytes(ranks_on_host)
