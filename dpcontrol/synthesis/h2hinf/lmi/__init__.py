"""Filter design for output perturbation by the paper's LMIs (Theorems 5 and 6)."""

from .design import lmi_design

__all__ = ["lmi_design"]
