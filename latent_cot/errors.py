"""The error that users can cure themselves. The command line prints it as one line."""

import difflib
from collections.abc import Iterable


class LatentCoTError(ValueError):
    """Bad input or a fault outside the library. The message names the cause and the cure."""


def nearest(word: str, choices: Iterable[str], prefix: str = "") -> str:
    """A sentence that suggests the closest choice, or nothing when none is close."""
    matches = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.6)
    return f" Did you mean {prefix}{matches[0]}?" if matches else ""


def first_line(error: BaseException) -> str:
    """What another library's error says, cut to fit in one of our messages."""
    return next((line.strip() for line in str(error).splitlines() if line.strip()), type(error).__name__)
