"""The exceptions and the warning category that bigfam raises deliberately."""

from bigfam.utils.urls import mask_secrets

# What a message about too few samples suggests in place of a PCA of their own.
PANEL_ADVICE = "For human samples, however few, bigfam project 1000g gives scores and groups on a reference panel."


class BigfamError(ValueError):
    """An input or option cannot be used. The message gives the cause and what to do about it.

    The login and the query of any URL in the message are replaced by asterisks, as they may hold secrets.
    """

    def __init__(self, message: object = "") -> None:
        super().__init__(mask_secrets(str(message)))


class TooSmallError(BigfamError):
    """Too few samples or variants remain for the requested fit."""


class BigfamWarning(UserWarning):
    """A result was produced, but something about the input or the result should be checked."""
