#!/usr/bin/env bash
# Measures every speed ratio in one run: benchmarks/run.sh [SECTION ...] [--shared FOLDER]
# The peers go into an environment of the benchmark's own, and are no dependency of the product.
set -euo pipefail

here=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")" && pwd)
MPIOPT_VENV=${MPIOPT_BENCHMARK_VENV:-$here/../.venv-benchmarks}
source "$here/../launch/setup.sh"
set_up
pip install disropt glum pandas scikit-learn skglm >&2

# These pin OpenBLAS to an old, slow kernel.
unset OPENBLAS_CORETYPE OPENBLAS_L2_SIZE
export OPENBLAS_NUM_THREADS=1 PYTHONPATH=$root
exec "$python" -m benchmarks.speed "$@"
