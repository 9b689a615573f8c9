"""Errors and warnings meant for the user. The command line prints them without a traceback."""


class MdtorchError(Exception):
    """Base of every error that mdtorch raises on purpose."""


class InputError(MdtorchError, ValueError):
    """A problem, setting or query that cannot be used as given."""


class StorageError(MdtorchError, OSError):
    """A run or checkpoint that cannot be read or written."""


class DivergedError(MdtorchError, RuntimeError):
    """A solver whose numbers stopped making sense."""

    solution: object = None  # the last sound solution, where the solver has one


class AccuracyWarning(UserWarning):
    """A solution whose verdict is not ok."""
