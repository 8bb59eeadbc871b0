"""Fit one linear model to rows that never leave the site that holds them. Each rank is a site.

mpirun -n 4 python examples/site_data.py
"""

import numpy as np
from mpi4py import MPI

import mpiopt

SITES = MPI.COMM_WORLD.size


def own_rows(site):
    """Stands in for reading the site's database. The columns are in very different units."""
    random = np.random.default_rng(site)
    features = random.normal(site, 1, (500, 3)) * [1, 100, 0.01]
    return features, features @ [2, -0.03, 50] + random.normal(0, 0.001, 500)


def least_squares(site):
    """Called only on the rank that owns `site`."""
    features, targets = own_rows(site)
    return mpiopt.Objective(
        value=lambda x: np.mean((features @ x - targets) ** 2) / 2,
        gradient=lambda x: features.T @ (features @ x - targets) / len(targets),
        hessian=lambda x: features.T @ features / len(targets),
    )


result = mpiopt.solve(least_squares, np.zeros(3), agents=SITES, graph="ring")
if MPI.COMM_WORLD.rank == 0:
    coefficients = ", ".join(f"{entry:.3g}" for entry in result.x)
    sent = result.bytes + result.monitor_bytes
    print(f"{result.status}: coefficients {coefficients}, for {sent} bytes with the monitor's")
