"""Steering a population by a private broadcast (Degue and Le Ny, arXiv:1707.08919).

The controller reads only the noisy channel and public values, so it needs no privacy argument.
"""

from .controller import PrivateController
from .designer import private_lqg

__all__ = ["PrivateController", "private_lqg"]
