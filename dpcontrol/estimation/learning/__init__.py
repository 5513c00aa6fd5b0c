"""The postfilter that needs no model: it learns one from the noisy channel as it goes."""

from .learner import Learner
from .means import Ratio
from .state import State

__all__ = ["Learner", "Ratio", "State"]
