"""The error that a user can put right."""


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message names the cause and a remedy.

    It is a ``ValueError``. The wording of a message may change between releases.

    Examples:
        >>> try:
        ...     mx.load("absent.nwb")
        ... except mx.InputError as error:
        ...     print(error)
        There is no file or folder absent.nwb. ...
    """
