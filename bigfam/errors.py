"""The one error and the one warning that bigfam raises on purpose."""


class BigfamError(ValueError):
    """Input or options that cannot be used. The message names the cause and the way out."""


class BigfamWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""
