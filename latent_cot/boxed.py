"""Finds `\\boxed{...}`, in data and in model output alike."""

import re

COMMAND = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
BRACES = re.compile(r"\\.|[{}]", re.DOTALL)


def has_box(text: str) -> bool:
    """Whether the text starts a box."""
    return COMMAND.search(text) is not None


def last_boxed(text: str) -> str | None:
    """What the last box holds, nested braces included. `None` if there is none, or if it is never closed."""
    boxes = list(COMMAND.finditer(text))
    if not boxes:
        return None
    rest = text[boxes[-1].end() :]
    if not rest.startswith("{"):
        bare = re.match(r"[^\s$]+", rest)
        return bare[0] if bare else None
    depth = 0
    for brace in BRACES.finditer(rest):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return rest[1 : brace.start()].strip()
    return None
