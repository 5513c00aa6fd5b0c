"""The package's own exceptions and warnings."""


class DesignError(ValueError):
    """No mechanism can be designed, or certified, for this problem."""


class BudgetExceededError(ValueError):
    """A release would spend more privacy than is left."""


class ModelWarning(UserWarning):
    """The noisy channel contradicts the model, or the model cannot hold for this call.

    Privacy is not affected, but the error is probably larger than `std` says. The warning
    comes once the values are made and paid for. If it is raised as an error, `released` holds them.
    """

    released: object = None


class NotPrivateWarning(UserWarning):
    """The noise comes from a seed, so whoever knows the seed can subtract it."""


class PrivateRefusalError(ValueError):
    """Data was refused for a reason that the query protects, such as how many are present.

    Such a refusal tells the operator something without noise, so an accountant does not refund it.
    """
