"""The package's own exceptions and warnings."""


class DesignError(ValueError):
    """No mechanism can be designed, or certified, for this problem."""


class BudgetExceededError(ValueError):
    """A release would spend more privacy than is left."""


class NotPrivateWarning(UserWarning):
    """The noise comes from a seed, so whoever knows the seed can subtract it."""
