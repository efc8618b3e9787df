"""The library's error and warning."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message gives the cause and the remedy."""


class JaxfcfWarning(UserWarning):
    """A result was computed, but something about it needs the user's attention."""
