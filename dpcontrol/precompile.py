"""Fill the cache of compiled code: ``python -m dpcontrol.precompile``."""

import sys

import control as ct
import numba
import numpy as np

from . import Budget, DesignError, StateQuery, h2hinf_synthesis
from .core.compiler import cache, every_kernel


def main() -> None:
    if numba.config.DISABLE_JIT:
        sys.exit("dpcontrol cannot compile with NUMBA_DISABLE_JIT=1; unset it")
    for kernel in every_kernel():
        if not kernel.compile():
            folders = " or ".join(map(str, cache.folders()))
            sys.exit(
                f"dpcontrol cannot keep compiled code in {folders}; set NUMBA_CACHE_DIR to a "
                "folder that can be written"
            )
    try:
        _solve_with_qics()
    except DesignError as error:
        sys.exit(f"dpcontrol is compiled, but the solver QICS is not: {error}")


def _solve_with_qics() -> None:
    """QICS compiles its loops when it first needs them, which it does from about five states."""
    A = 0.5 * np.eye(5) + 0.3 * np.eye(5, k=1)
    model = ct.ss(A, np.eye(5, 6), np.eye(1, 5), np.eye(1, 6, 5), dt=1)
    query = StateQuery(model, np.ones((1, 5)), bound=1)
    h2hinf_synthesis(query, Budget(1, 1e-5), method="lmi", solver="qics", scaling=1)


if __name__ == "__main__":
    main()
