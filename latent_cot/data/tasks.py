"""Synthetic tasks in which the answer needs every step. They are generated on the spot, the same on every call.

Numbers after a task's name set its size: `maze-12` has twelve doors, `polynomial-41-3` a prime of 41 and three inputs.
"""

import math
import random
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from datasets import Dataset

from ..errors import LatentCoTError

SIZES = {"train": 96_000, "validation": 500, "test": 1000}
# A question, its steps and its answer.
Problem = tuple[str, list[str], str]

ROOMS = 6
COLOURS = ("red", "blue", "green", "gold", "pink", "grey")
_layout = random.Random(0)
DOORS = {colour: _layout.sample(range(1, ROOMS + 1), ROOMS) for colour in COLOURS}


def maze(draws: random.Random, doors: int) -> Problem:
    """`From 3 go red blue?` with the steps `1`, `4`: the room after each door."""
    room, path = draws.randint(1, ROOMS), draws.choices(COLOURS, k=doors)
    question = f"From {room} go {' '.join(path)}?"
    return question, [str(room := DOORS[colour][room - 1]) for colour in path], str(room)


def wordy_maze(draws: random.Random, doors: int) -> Problem:
    """The maze, with steps of five tokens: `< 3 red = 1`."""
    question, rooms, answer = maze(draws, doors)
    _, start, _, *path = question.removesuffix("?").split()
    moves = zip([start, *rooms], path, rooms, strict=False)
    return question, [f"< {before} {colour} = {after}" for before, colour, after in moves], answer


def two_mazes(draws: random.Random, doors: int) -> Problem:
    """Two independent walks. The steps are those of one and then of the other, and both ends are asked for."""
    (first, rooms, end), (second, other_rooms, other_end) = maze(draws, doors), maze(draws, doors)
    return f"{first.removesuffix('?')} {second}", rooms + other_rooms, f"{end} {other_end}"


def polynomial(draws: random.Random, prime: int, inputs: int) -> Problem:
    """`Fold 3 5 2?` with the steps `5`, `0`. No input is 0, which would make all before it irrelevant."""
    state, *others = values = draws.choices(range(1, prime), k=inputs)
    steps = [str(state := (state * value + 1) % prime) for value in others]
    return f"Fold {' '.join(map(str, values))}?", steps, str(state)


MODULUS = 11
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}


def _tree(draws: random.Random, value: int, operators: int) -> Any:
    """A number, or (left, operator, right, value). Built from its value down, so that all answers are as likely."""
    if not operators:
        return value
    sign = draws.choice("+-*/")
    right = draws.randrange(sign in "*/", MODULUS)
    left = {"+": value - right, "-": value + right, "*": value * pow(right or 1, -1, MODULUS), "/": value * right}[sign]
    share = draws.randrange(operators)
    return _tree(draws, left % MODULUS, share), sign, _tree(draws, right, operators - 1 - share), value


def _written(tree: Any, binds: int = 0) -> str:
    if isinstance(tree, int):
        return str(tree)
    left, sign, right, _ = tree
    text = f"{_written(left, PRECEDENCE[sign])} {sign} {_written(right, PRECEDENCE[sign] + 1)}"
    return f"( {text} )" if PRECEDENCE[sign] < binds else text


def _reduced(tree: Any) -> Any:
    """The tree after its leftmost operator between two numbers has been worked out."""
    left, sign, right, value = tree
    if not isinstance(left, int):
        return _reduced(left), sign, right, value
    return value if isinstance(right, int) else (left, sign, _reduced(right), value)


def expressions(draws: random.Random, operators: int) -> Problem:
    """`( 3 + 9 ) * 5?` with the steps `= 1 * 5`, `= 5`."""
    tree = _tree(draws, draws.randrange(MODULUS), operators)
    question = f"{_written(tree)}?"
    return question, [f"= {_written(tree := _reduced(tree))}" for _ in range(operators)], str(tree)


@dataclass(frozen=True)
class Task:
    """A generator, the default of each number in its name, and about how many questions those numbers allow."""

    about: str
    draw: Callable[..., Problem]
    sizes: dict[str, int]
    total: Callable[..., int]


MAZE = "A synthetic maze: each door colour permutes six rooms. Which room does a path end in? Guessing scores 16.7%."
TASKS = {
    "maze": Task(MAZE, maze, {"doors": 6}, lambda doors: ROOMS * len(COLOURS) ** doors),
    "wordy-maze": Task(MAZE, wordy_maze, {"doors": 6}, lambda doors: ROOMS * len(COLOURS) ** doors),
    "two-mazes": Task(
        "Two independent walks through the maze. Which rooms do they end in? Guessing scores 2.8%.",
        two_mazes,
        {"doors": 4},
        lambda doors: (ROOMS * len(COLOURS) ** doors) ** 2,
    ),
    "polynomial": Task(
        "Polynomial iteration: s starts as the first input, and each further input x makes it s·x + 1, modulo a prime.",
        polynomial,
        {"prime": 11, "inputs": 8},
        lambda prime, inputs: (prime - 1) ** inputs,
    ),
    "expressions": Task(
        f"Arithmetic expressions modulo {MODULUS}, worked out one operator a step. Guessing scores 9.1%.",
        expressions,
        {"operators": 4},
        lambda operators: MODULUS * (8 * MODULUS) ** operators,
    ),
}
NAME = re.compile(rf"({'|'.join(TASKS)})((?:-[1-9]\d{{0,5}})*)")
LONGEST = 99


def is_task(name: str) -> bool:
    """Whether a data set's name is a generated task's."""
    return NAME.fullmatch(name) is not None


def find_task(name: str) -> tuple[Task, list[int]]:
    """The task that `is_task` has recognised, and its sizes."""
    kind, numbers = NAME.findall(name)[0]
    task, given = TASKS[kind], [int(number) for number in numbers.split("-")[1:]]
    sizes = task.sizes | dict(zip(task.sizes, given, strict=False))
    prime, shortest = sizes.get("prime", 3), 1 + ("inputs" in sizes)
    is_prime = prime > 2 and all(prime % factor for factor in range(2, math.isqrt(prime) + 1))
    if len(given) > len(sizes) or not is_prime or not shortest <= [*sizes.values()][-1] <= LONGEST:
        form = "-".join([kind, *map(str.upper, sizes)])
        odd = "an odd prime and " * ("prime" in sizes)
        raise LatentCoTError(
            f"There is no task {name}. Write {form}, with {odd}{shortest} to {LONGEST} {[*sizes][-1]}."
        )
    return task, list(sizes.values())


def _split_of(question: str) -> str:
    """A tenth of all questions is for testing and a twentieth for validation, whichever are drawn."""
    return {0: "test", 1: "test", 2: "validation"}.get(zlib.crc32(question.encode()) % 20, "train")


def task_examples(name: str, split: str) -> Dataset:
    """Distinct questions of one split."""
    if split not in SIZES:
        raise LatentCoTError(f"{name} has no split {split!r}. Choose from {', '.join(SIZES)}.")
    task, sizes = find_task(name)
    draws, problems = random.Random(" ".join(map(str, [split, *sizes]))), {}
    for _ in range(min(40 * SIZES[split], 10 * task.total(*sizes))):
        problem = task.draw(draws, *sizes)
        if _split_of(problem[0]) == split:
            problems[problem[0]] = problem
        if len(problems) == SIZES[split]:
            break
    if not problems:
        raise LatentCoTError(f"{name} has too few questions for a {split} split. Choose a larger task.")
    columns = map(list, zip(*problems.values(), strict=True))
    return Dataset.from_dict(dict(zip(("question", "steps", "answer"), columns, strict=True)))
