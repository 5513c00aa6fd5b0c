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

    The secure source keeps no buffer, so a fork or a copy can never repeat its bits. `used` says
    whether any were drawn, and so whether anything private can have been let out.
    """

    def __init__(self, generator: np.random.Generator | None = None) -> None:
        self.generator, self.used = generator, False

    @classmethod
    def from_argument(cls, rng: "Seed | RandomBits") -> "RandomBits":
        """Read the `rng` argument of a public function, and warn its caller if it is a seed."""
        if rng is None:
            return cls()
        if isinstance(rng, RandomBits):  # Made by our own code, which has warned if need be.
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
        self.used = True
        if self.generator is None:
            return np.frombuffer(os.urandom(8 * count), np.uint64)
        return self.generator.integers(2**64, size=count, dtype=np.uint64)

    def continuation(self, prefix: int) -> int:
        """64 more bits for one sample. Seeded runs derive them, so block sizes don't matter."""
        source = self if self.generator is None else RandomBits(np.random.default_rng(prefix))
        return int(source.words(1)[0])

    def deal(self, hands: int, samples: int) -> list["RandomBits"]:
        """Independent sources of `samples` words each, for noise that takes several words.

        They are dealt in turn, so that a seeded run does not depend on the sizes of its blocks.
        """
        words = self.words(hands * samples).reshape(samples, hands)
        return [_Hand(words[:, hand].copy(), self) for hand in range(hands)]


class _Hand(RandomBits):
    """Words that were drawn already. Each is given out once."""

    def __init__(self, words: NDArray[np.uint64], dealer: RandomBits) -> None:
        super().__init__(dealer.generator)
        self._words, self._dealer = words, dealer

    def words(self, count: int) -> NDArray[np.uint64]:
        given, self._words = self._words[:count].reshape(count), self._words[count:]
        return given

    def continuation(self, prefix: int) -> int:
        return self._dealer.continuation(prefix)


def generator_from(rng: Seed) -> np.random.Generator:
    if isinstance(rng, numbers.Integral) and rng < 0:
        raise ValueError(f"rng must not be a negative seed, got {rng}")
    try:
        if not isinstance(rng, bool):
            return np.random.default_rng(rng)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"rng must be None, a seed or a NumPy Generator, got {type(rng).__name__}")
