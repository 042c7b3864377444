import json
import re
from itertools import accumulate

import pytest

from latent_cot import LatentCoTError, load_examples, load_model
from latent_cot.comparison.runner import merit
from latent_cot.data.builtin import tasks
from latent_cot.data.loading import read_examples
from latent_cot.recipes.small_backbone import tokenizer_for
from tests.helpers import SMALL, make_model, make_trainer, write_jsonl


@pytest.fixture(autouse=True)
def few(monkeypatch):
    monkeypatch.setattr(tasks, "SIZES", {"train": 300, "validation": 20, "test": 40})


class Residue(int):
    """Python's own parser works an expression out, with these as its numbers."""

    def __add__(self, other):
        return Residue((int(self) + int(other)) % 11)

    def __sub__(self, other):
        return Residue((int(self) - int(other)) % 11)

    def __mul__(self, other):
        return Residue(int(self) * int(other) % 11)

    def __truediv__(self, other):
        return self * pow(int(other), -1, 11)


@pytest.mark.parametrize("operators", [1, 4, 6])
def test_each_step_of_an_expression_has_its_value_and_one_operator_fewer(operators):
    for row in load_examples(f"expressions-{operators}"):
        forms = [row["question"][:-1], *(step[2:] for step in row["steps"])]
        assert {eval(re.sub(r"\d+", r"Residue(\g<0>)", form)) for form in forms} == {int(row["answer"])}
        assert [len(re.findall(r"[-+*/]", form)) for form in forms] == list(range(operators, -1, -1))


@pytest.mark.parametrize(
    ("name", "prime", "inputs"), [("polynomial", 11, 8), ("polynomial-41", 41, 8), ("polynomial-7-3", 7, 3)]
)
def test_the_polynomial(name, prime, inputs):
    for row in load_examples(name):
        values = [int(word) for word in row["question"][5:-1].split()]
        states = [values[0], *map(int, row["steps"])]
        assert len(values) == inputs and row["answer"] == row["steps"][-1]
        assert all(
            (s * x + 1 - after) % prime == 0 for s, x, after in zip(states, values[1:], states[1:], strict=False)
        )


def test_the_wordy_maze_is_the_maze_with_five_tokens_a_step():
    wordy, tokenizer = load_examples("wordy-maze-4"), tokenizer_for(load_examples("wordy-maze-4"))
    for row, plain in zip(wordy, load_examples("maze-4"), strict=True):
        _, start, _, *doors = plain["question"][:-1].split()
        moves = zip([start, *plain["steps"]], doors, plain["steps"], strict=False)
        assert row == plain | {"steps": [f"< {room} {door} = {after}" for room, door, after in moves]}
        assert {len(tokenizer.encode(step)) for step in row["steps"]} == {5}


def test_the_ring_is_one_circle_and_each_walk_has_three_passes():
    lengths = {}
    for split in ("train", "test"):
        for row in load_examples("ring", split):
            receiver = dict(re.findall(r"(\w+) to (\w+)", row["question"]))
            count, _, start = row["question"].split()[-3:]
            walk = list(accumulate(range(7), lambda holder, _: receiver[holder], initial=start))  # noqa: B023
            assert len(set(walk)) == 7 and walk[-1] == start
            assert row["steps"] == walk[1 : 2 + ["one", "two", "three"].index(count)]
            assert row["answer"] == row["steps"][-1]
            lengths.setdefault(split, set()).add(len(row["steps"]))
    assert lengths == {"train": {3}, "test": {3}}


@pytest.mark.parametrize("name", tasks.TASKS)
def test_no_question_is_in_two_splits(name):
    splits = [load_examples(name, split)["question"][:] for split in tasks.SIZES]
    assert len({question for split in splits for question in split}) == sum(tasks.SIZES.values())


@pytest.mark.parametrize("name", ["polynomial-12", "polynomial-11-1", "maze-3-3", "expressions-100"])
def test_a_size_that_cannot_be_is_named(name):
    with pytest.raises(LatentCoTError, match=f"no task {name}. Write"):
        load_examples(name)


OWN = [
    {"question": f"Reverse {a}{b}-é x{c}!", "steps": [f"{c}", f"{c}{b}", f"{c}{b}{a}"], "answer": f"{c}{b}{a}"}
    for a in "123"
    for b in "456"
    for c in "789"
]


@pytest.mark.parametrize("method", ["pmps", "coconut", "colar", "latent_sft"])
def test_a_vocabulary_from_the_data_spells_its_examples_and_new_words_for_each_method(tmp_path, method):
    tokenizer = tokenizer_for(load_examples(OWN))
    model, extra = make_model(vocab_size=len(tokenizer)), {"processing_class": tokenizer}
    rows = make_trainer(tmp_path, model, method, OWN, extra=extra, **SMALL.get(method, {})).train_dataset
    assert all(
        tokenizer.unk_token_id not in row[f"{part}_ids"] for row in rows for part in ("question", "chain", "answer")
    )
    assert tokenizer.decode(tokenizer.encode("Reverse 9911-é x1!")) == "Reverse 9911-é x1!"


def test_demo_compare_and_inspect_take_a_new_task_and_a_users_own(cli, cli_error, tmp_path):
    own, quick = write_jsonl(tmp_path / "own.jsonl", OWN), ["--max_steps", 2, "--max_new_tokens", 6]
    for name, data in {"task": "expressions-2", "own": own}.items():
        assert "latent 5" in cli(
            "demo", "--dataset_name", data, "--output_dir", tmp_path / name, "--readout_weight", 1, *quick
        )
    cli(
        "inspect",
        tmp_path / "task",
        "--dataset",
        "expressions-2",
        "--output_dir",
        tmp_path / "report",
        "--max_samples",
        4,
    )
    assert len(load_model(tmp_path / "own").tokenizer.encode("Reverse 14")) == 2
    words = [
        "compare",
        "--methods",
        "no_cot",
        "--seeds",
        0,
        "--dataset_name",
        own,
        "--output_dir",
        tmp_path / "both",
        *quick,
    ]
    assert "scratch-gpt2" in cli_error(*words)
    cli(*words, "--model_name_or_path", "scratch-gpt2")
    (run,) = json.loads((tmp_path / "both/comparison.json").read_text())["variants"]["no_cot"]["runs"]
    assert [step for step, _ in run["curve"]] == [1, 2] and (tmp_path / "both/curves.png").exists()


def test_a_tie_goes_to_whoever_got_there_first_and_a_solved_run_may_stop(cli, tmp_path):
    late, early, worse = (
        {"validation_accuracy": end, "curve": [[1, 0.2], [2, middle], [3, end]]}
        for middle, end in [(0.5, 1), (1, 1), (0.9, 0.9)]
    )
    assert max([late, worse, early], key=merit) is early and merit(late) > merit(worse)
    data = write_jsonl(tmp_path / "same.jsonl", [row | {"answer": "7"} for row in OWN])
    (tmp_path / "plan.yaml").write_text("stop_when_solved: true\nmax_steps: 300\neval_steps: 10\nmax_new_tokens: 6\n")
    words = ["--dataset_name", data, "--model_name_or_path", "scratch-gpt2", "--output_dir", tmp_path / "out"]
    cli("compare", tmp_path / "plan.yaml", "--methods", "no_cot", "--seeds", 0, *words)
    (run,) = json.loads((tmp_path / "out/comparison.json").read_text())["variants"]["no_cot"]["runs"]
    assert run["accuracy"] == run["curve"][-1][1] == 1 and run["curve"][-1][0] < 100


def test_two_mazes_are_two_walks_through_the_maze():
    for row in load_examples("two-mazes-3"):
        walks = [walk.split() for walk in row["question"][:-1].split("From ")[1:]]
        rooms = [
            [*accumulate(doors, lambda at, door: tasks.DOORS[door][at - 1], initial=int(start))]
            for start, _, *doors in walks
        ]
        assert row["steps"] == [str(room) for walk in rooms for room in walk[1:]]
        assert row["answer"] == f"{rooms[0][3]} {rooms[1][3]}"


@pytest.mark.parametrize("task", tasks.TASKS)
def test_a_task_is_the_same_with_the_reader_as_without(task):
    direct, read = load_examples(task, "test"), read_examples(task, "test")[0]
    assert (direct.to_list(), direct.features, direct.split) == (read.to_list(), read.features, read.split)
    assert (direct.info.description, direct.info.dataset_name) == (read.info.description, read.info.dataset_name)
