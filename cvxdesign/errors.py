"""The errors that the package raises, and its warning on numbers."""


class DesignError(Exception):
    """Base of every error that cvxdesign raises."""


class InputError(DesignError, ValueError):
    """An argument or a file is not valid. The message names it, its value and the remedy."""


class NotEstimableError(InputError):
    """No allowed design can estimate what the criterion asks for."""


class InfeasibleError(DesignError):
    """No design meets the constraints. The message names those that conflict."""


class SolverError(DesignError):
    """A solver gave no usable answer."""


class VerificationError(DesignError):
    """A saved result does not prove its claim. The message names the step that failed."""


class DesignWarning(UserWarning):
    """A caution on a power, a sample size, an effect or a standard error. It names the cause and a remedy."""
