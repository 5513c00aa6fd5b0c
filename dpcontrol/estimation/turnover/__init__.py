"""The postfilter of a population whose participants enter and leave."""

from .cohorts import Cohort, as_newcomer, cohort_of
from .postfilter import TurnoverPostfilter

__all__ = ["Cohort", "TurnoverPostfilter", "as_newcomer", "cohort_of"]
