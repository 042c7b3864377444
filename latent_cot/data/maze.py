"""The demo's synthetic task, in which the answer needs every step.

Each door colour is a fixed permutation of six rooms. A question names a start and some doors, its chain is the room
after each door, and its answer is the last room. Guessing scores one in six.

    From 3 go red blue blue pink gold red?    steps 1 4 6 2 2 5    answer 5
"""

import random
import re
import zlib

from datasets import Dataset

from ..errors import LatentCoTError

ROOMS = 6
COLOURS = ("red", "blue", "green", "gold", "pink", "grey")
NAME = re.compile(r"maze(?:-([1-9]\d?))?")
SIZES = {"train": 96_000, "validation": 500, "test": 1000}
_layout = random.Random(0)
DOORS = {colour: _layout.sample(range(1, ROOMS + 1), ROOMS) for colour in COLOURS}


def _split_of(question: str) -> str:
    """A tenth of all questions is for testing and a twentieth for validation, whichever are drawn."""
    return {0: "test", 1: "test", 2: "validation"}.get(zlib.crc32(question.encode()) % 20, "train")


def maze_examples(split: str = "train", doors: int = 6) -> Dataset:
    """Distinct questions of one split, the same on every call."""
    if split not in SIZES:
        raise LatentCoTError(f"The maze has no split {split!r}. Choose from {', '.join(SIZES)}.")
    total = ROOMS * len(COLOURS) ** doors
    draws, chains = random.Random(f"{split} {doors}"), {}
    for _ in range(min(40 * SIZES[split], 10 * total)):
        room, path = draws.randint(1, ROOMS), draws.choices(COLOURS, k=doors)
        question = f"From {room} go {' '.join(path)}?"
        if _split_of(question) == split:
            chains[question] = [str(room := DOORS[colour][room - 1]) for colour in path]
        if len(chains) == SIZES[split]:
            break
    steps = list(chains.values())
    return Dataset.from_dict({"question": list(chains), "steps": steps, "answer": [chain[-1] for chain in steps]})
