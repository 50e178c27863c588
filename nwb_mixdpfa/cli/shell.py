"""What shells do for a command elsewhere, and not on Windows."""

import glob
import os
import re
import shlex
import sys


def expand(words: list[str]) -> list[str]:
    """The words, with each pattern that names no file itself replaced by the paths that it matches."""
    found = []
    for word in words:
        is_pattern = re.search(r"[*?]", word) and "://" not in word and not os.path.lexists(word)
        # Brackets are common in folders' names, and mean nothing to a user of Windows.
        matches = sorted(glob.glob(os.path.expanduser(word).replace("[", "[[]"))) if is_pattern else []
        found += matches or [word]
    return found


def unquoted(word: str) -> str:
    """A word without the single quotes that Windows' command prompt passes on."""
    return word[1:-1] if len(word) > 2 and word[0] == word[-1] == "'" else word


def quoted(word: object) -> str:
    """A word as it can be pasted into this system's shell."""
    if sys.platform != "win32":
        return shlex.quote(str(word))
    return str(word) if re.fullmatch(r"[\w.:/\\-]+", str(word)) else f'"{word}"'
