"""The failures that a user is told about without a traceback."""


class GpgError(Exception):
    """A computation could not be finished. The command line exits 1.

    Examples:
        >>> issubclass(gpg.InputError, gpg.GpgError)
        True
    """


class InputError(GpgError, ValueError):
    """The input is wrong, or asks for more than the machine has. The command line exits 2.

    The message names the key and the cause.

    Examples:
        >>> gpg.run({"code": [2, 2], "noise": {"los": 1e-4}})
        Traceback (most recent call last):
        gpg.errors.InputError: config: noise.los: unknown key; did you mean loss?
    """
