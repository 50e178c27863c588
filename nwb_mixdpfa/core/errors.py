"""The error that a user can put right."""


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message names the cause and a remedy."""
