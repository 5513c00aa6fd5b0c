"""LQG control of a population by a private broadcast."""

from .designer import PrivateController, private_lqg

__all__ = ["PrivateController", "private_lqg"]
