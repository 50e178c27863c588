"""Lines for the terminal."""

import re
import sys

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def plain(text: object) -> str:
    """Text with its control characters spelt out, since names from a user's file must not steer the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match.group()):02x}", str(text))


def tell(text: object) -> None:
    """Print progress, a warning or an error."""
    print(plain(text), file=sys.stderr, flush=True)


def show(text: object = "") -> None:
    """Print a result."""
    print(plain(text))
