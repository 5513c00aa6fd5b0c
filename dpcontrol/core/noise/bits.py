"""Random bits: the operating system's, or seeded ones for runs that are not private."""

import numbers
import os
import warnings

import numpy as np
from numpy.typing import NDArray

from ..errors import NotPrivateWarning

Seed = int | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | None


class RandomBits:
    """The operating system's secure generator, or a seeded one for repeatable runs.

    The secure source keeps no buffer, so a fork or a copy can never repeat its bits.
    """

    def __init__(self, generator: np.random.Generator | None = None) -> None:
        self.generator = generator

    @classmethod
    def from_argument(cls, rng: "Seed | RandomBits") -> "RandomBits":
        """Read the `rng` argument of a public function, and warn its caller if it is a seed."""
        if rng is None:
            return cls()
        if isinstance(rng, RandomBits):  # From our own simulations, which publish nothing.
            return rng
        generator = generator_from(rng)
        warnings.warn(
            "rng makes the noise repeatable, so this output is not private; "
            "leave rng=None for anything you publish",
            NotPrivateWarning,
            stacklevel=3,
        )
        return cls(generator)

    def words(self, count: int) -> NDArray[np.uint64]:
        if self.generator is None:
            return np.frombuffer(os.urandom(8 * count), dtype=np.uint64)
        return self.generator.integers(2**64, size=count, dtype=np.uint64)

    def continuation(self, prefix: int) -> int:
        """64 more bits for one sample. Seeded runs derive them, so block sizes don't matter."""
        source = self if self.generator is None else RandomBits(np.random.default_rng(prefix))
        return int(source.words(1)[0])


def generator_from(rng: Seed) -> np.random.Generator:
    if isinstance(rng, numbers.Integral) and rng < 0:
        raise ValueError(f"rng must not be a negative seed, got {rng}")
    try:
        if not isinstance(rng, bool):
            return np.random.default_rng(rng)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"rng must be None, a seed or a NumPy Generator, got {type(rng).__name__}")
