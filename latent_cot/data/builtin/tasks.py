"""Synthetic tasks in which the answer needs every step. They are generated on the spot, the same on every call.

Numbers after a task's name set its size: `maze-12` has twelve doors, `polynomial-41-3` a prime of 41 and three inputs.
"""

import math
import random
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from datasets import Dataset

from ...errors import LatentCoTError

SIZES = {"train": 96_000, "validation": 500, "test": 1000}


class Problem(NamedTuple):
    """One generated example."""

    question: str
    steps: list[str]
    answer: str


ROOMS = 6
COLOURS = ("red", "blue", "green", "gold", "pink", "grey")
_layout = random.Random(0)
DOORS = {colour: _layout.sample(range(1, ROOMS + 1), ROOMS) for colour in COLOURS}


def maze(draws: random.Random, doors: int) -> Problem:
    """`From 3 go red blue?` with the steps `1`, `4`: the room after each door."""
    room = draws.randint(1, ROOMS)
    path = draws.choices(COLOURS, k=doors)
    question = f"From {room} go {' '.join(path)}?"
    rooms = []
    for colour in path:
        room = DOORS[colour][room - 1]
        rooms.append(str(room))
    return Problem(question, rooms, rooms[-1])


def wordy_maze(draws: random.Random, doors: int) -> Problem:
    """The maze, with steps of five tokens: `< 3 red = 1`."""
    question, rooms, answer = maze(draws, doors)
    _, start, _, *path = question.removesuffix("?").split()
    moves = zip([start, *rooms], path, rooms, strict=False)
    return Problem(question, [f"< {before} {colour} = {after}" for before, colour, after in moves], answer)


def two_mazes(draws: random.Random, doors: int) -> Problem:
    """Two independent walks. The steps are those of one and then of the other, and both ends are asked for."""
    first = maze(draws, doors)
    second = maze(draws, doors)
    question = f"{first.question.removesuffix('?')} {second.question}"
    return Problem(question, first.steps + second.steps, f"{first.answer} {second.answer}")


def polynomial(draws: random.Random, prime: int, inputs: int) -> Problem:
    """`Fold 3 5 2?` with the steps `5`, `0`. No input is 0, which would make all before it irrelevant."""
    values = draws.choices(range(1, prime), k=inputs)
    state = values[0]
    steps = []
    for value in values[1:]:
        state = (state * value + 1) % prime
        steps.append(str(state))
    return Problem(f"Fold {' '.join(map(str, values))}?", steps, str(state))


# Each is one token for GPT-2, with a space before it and without.
NAMES = ("Tom", "Sue", "Ann", "Bob", "Joe", "Kim", "Max", "Sam", "Amy", "Dan", "Ben", "Lee")
PLAYERS = 7
NUMBER_WORDS = dict(enumerate(("one", "two", "three", "four", "five", "six"), 1))


def ring(draws: random.Random, passes: int) -> Problem:
    """`Passes: Tom to Sue, Ann to Bob, …. three from Ann`, with the next holder of the ball as each step."""
    players = draws.sample(NAMES, PLAYERS)
    receiver = dict(zip(players, players[1:] + players[:1], strict=True))
    rules = [f"{player} to {receiver[player]}" for player in draws.sample(players, PLAYERS)]
    holder = draws.choice(players)
    question = f"Passes: {', '.join(rules)}. {NUMBER_WORDS.get(passes, passes)} from {holder}"
    holders = []
    for _ in range(passes):
        holder = receiver[holder]
        holders.append(holder)
    return Problem(question, holders, holder)


MODULUS = 11
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}


class Operation(NamedTuple):
    """An expression that is more than a number."""

    left: "Operation | int"
    sign: str
    right: "Operation | int"
    value: int


def _draw_expression(draws: random.Random, value: int, operators: int) -> Operation | int:
    """Built from its value down, so that all answers are as likely."""
    if not operators:
        return value
    sign = draws.choice("+-*/")
    right = draws.randrange(1 if sign in "*/" else 0, MODULUS)
    left = {"+": value - right, "-": value + right, "*": value * pow(right or 1, -1, MODULUS), "/": value * right}[sign]
    left_operators = draws.randrange(operators)
    return Operation(
        _draw_expression(draws, left % MODULUS, left_operators),
        sign,
        _draw_expression(draws, right, operators - 1 - left_operators),
        value,
    )


def _written(expression: Operation | int, outer_precedence: int = 0) -> str:
    if isinstance(expression, int):
        return str(expression)
    left, sign, right, _ = expression
    text = f"{_written(left, PRECEDENCE[sign])} {sign} {_written(right, PRECEDENCE[sign] + 1)}"
    return f"( {text} )" if PRECEDENCE[sign] < outer_precedence else text


def _reduced(operation: Operation) -> Operation | int:
    """The expression after its leftmost operator between two numbers has been worked out."""
    if isinstance(operation.left, Operation):
        return operation._replace(left=_reduced(operation.left))
    if isinstance(operation.right, Operation):
        return operation._replace(right=_reduced(operation.right))
    return operation.value


def expressions(draws: random.Random, operators: int) -> Problem:
    """`( 3 + 9 ) * 5?` with the steps `= 1 * 5`, `= 5`."""
    expression = _draw_expression(draws, draws.randrange(MODULUS), operators)
    question = f"{_written(expression)}?"
    steps = []
    while isinstance(expression, Operation):
        expression = _reduced(expression)
        steps.append(f"= {_written(expression)}")
    return Problem(question, steps, str(expression))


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
    "ring": Task(
        "Seven people pass a ball round a ring. Who has it after three passes? Guessing scores 17 to 25%.",
        ring,
        {"passes": 3},
        lambda passes: math.perm(len(NAMES), PLAYERS) * math.factorial(PLAYERS),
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
    task = TASKS[kind]
    given = [int(number) for number in numbers.split("-")[1:]]
    sizes = task.sizes | dict(zip(task.sizes, given, strict=False))
    prime = sizes.get("prime", 3)
    shortest = 2 if "inputs" in sizes else 1
    is_prime = prime > 2 and all(prime % factor for factor in range(2, math.isqrt(prime) + 1))
    if len(given) > len(sizes) or not is_prime or not shortest <= [*sizes.values()][-1] <= LONGEST:
        form = "-".join([kind, *map(str.upper, sizes)])
        odd = "an odd prime and " if "prime" in sizes else ""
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
    draws = random.Random(" ".join(map(str, [split, *sizes])))
    problems = {}
    for _ in range(min(40 * SIZES[split], 10 * task.total(*sizes))):
        problem = task.draw(draws, *sizes)
        if _split_of(problem.question) == split:
            problems[problem.question] = problem
        if len(problems) == SIZES[split]:
            break
    if not problems:
        raise LatentCoTError(f"{name} has too few questions for a {split} split. Choose a larger task.")
    columns = map(list, zip(*problems.values(), strict=True))
    return Dataset.from_dict(dict(zip(Problem._fields, columns, strict=True)))
