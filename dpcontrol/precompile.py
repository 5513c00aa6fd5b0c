"""Fill the cache of compiled code: ``python -m dpcontrol.precompile``."""

import sys

import numba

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


if __name__ == "__main__":
    main()
