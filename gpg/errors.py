"""The failures that a user is told about without a traceback."""


class GpgError(Exception):
    """A computation could not be finished. The command line exits 1."""


class InputError(GpgError, ValueError):
    """The input is wrong, or asks for more than the machine has. The command line exits 2.

    The message names the key and the cause.
    """
