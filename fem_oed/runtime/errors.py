"""The package's errors. Each is raised on every rank, so none leaves a rank waiting."""


class InputError(ValueError):
    """Bad input. The message names the cause and the mend; the command exits with 2."""


class CapabilityError(InputError):
    """A method needs a transpose, inverse or factor that an operator does not have."""


class ComputationError(RuntimeError):
    """A computation failed on valid input; the command exits with 1."""
