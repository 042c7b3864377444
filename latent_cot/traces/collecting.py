"""Samples what is missing, and keeps the shortest correct trace of each question."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from datasets import Dataset
from tqdm.auto import tqdm

from ..data.parsing.replies import to_steps
from ..errors import LatentCoTError
from ..evaluation import answers_match
from ..files import write_lines
from .replies import Reply, Request, Teacher
from .sample_log import Key, SampleLog

# When so many questions in a row get only errors, the fault is hardly theirs.
MOST_FAILING_QUESTIONS = 8
VERDICTS = {
    "correct": "correct",
    "wrong": "wrong",
    "empty": "correct without a trace",
    "length": "cut off",
    "other": "ended by the server",
    "missing": "missing",
}


class Trace(NamedTuple):
    """A chain that has led to the right answer."""

    steps: list[str]
    tokens: int | None

    @property
    def characters(self) -> int:
        """Its length, which needs no tokenizer."""
        return sum(map(len, self.steps))


@dataclass
class Tally:
    """What has become of the questions and of their samples."""

    max_length: int
    solved: int = 0
    unsolved: list[str] = field(default_factory=list)
    verdicts: Counter[str] = field(default_factory=Counter)
    long_traces: list[int] = field(default_factory=list)  # the tokens of those beyond `max_length`

    def report(self, output: Path) -> str:
        """For the terminal."""
        total = self.solved + len(self.unsolved)
        counts = ", ".join(f"{self.verdicts[key]:,} {name}" for key, name in VERDICTS.items() if self.verdicts[key])
        lines = [f"Kept a trace for {self.solved:,} of {total:,} questions in {output}.", f"Samples: {counts}."]
        if self.unsolved:
            lines.append(
                f"Unsolved, and left out: {len(self.unsolved):,}, such as {self.unsolved[0][:80]!r}. The file is "
                "easier than your data, so test on questions that were not filtered."
            )
        if self.verdicts["length"]:
            lines.append("A sample that is cut off is never kept. For longer thoughts, raise --max_new_tokens.")
        if self.long_traces:
            lines.append(
                f"Longer than {self.max_length:,} of the teacher's tokens: {len(self.long_traces):,}, up to "
                f"{max(self.long_traces):,}. Training drops such examples unless you raise its --max_length."
            )
        return "\n".join(lines)


def _judge(reply: Reply | None, answer: str) -> tuple[str, Trace | None]:
    """One of `VERDICTS`, and the trace if it may be kept. A model without a separate thought reasons in its reply."""
    if reply is None:
        return "missing", None
    if reply.ending != "stop":
        return reply.ending, None
    if not answers_match(reply.text, answer):
        return "wrong", None
    steps = to_steps(reply.thought or reply.text, answer, "prose")
    if not steps or "".join(steps).strip("*$. ") == answer:
        return "empty", None
    return "correct", Trace(steps, reply.tokens)


def write_traces(examples: Dataset, num_samples: int, log: SampleLog, output: Path, max_length: int) -> Tally:
    """Write `question`, `steps` and `answer` for each question that one of its samples has solved."""
    tally = Tally(max_length)

    def lines() -> Iterator[str]:
        pairs = dict.fromkeys(zip(examples["question"], examples["answer"], strict=True))
        for question, answer in tqdm(pairs, "Grading", unit="question", disable=None, leave=False):
            judged = [_judge(log.get(Request(question, number)), answer) for number in range(num_samples)]
            tally.verdicts.update(verdict for verdict, _ in judged)
            traces = [trace for _, trace in judged if trace is not None]
            if not traces:
                tally.unsolved.append(question)
                continue
            shortest = min(traces, key=lambda trace: trace.characters)
            tally.solved += 1
            if shortest.tokens is not None and shortest.tokens > max_length:
                tally.long_traces.append(shortest.tokens)
            yield json.dumps({"question": question, "steps": shortest.steps, "answer": answer})

    write_lines(output, lines())
    return tally


def sample_missing(examples: Dataset, num_samples: int, log: SampleLog, make_teacher: Callable[[], Teacher]) -> str:
    """Get the samples that the log lacks. Returns the last error's message, if there was one."""
    questions = dict.fromkeys(examples["question"])
    # Every question gets its first sample before any gets a second, and what has failed before comes last.
    wanted = [Request(question, number) for number in range(num_samples) for question in questions]
    missing = [request for request in wanted if Key.of(request) not in log.offsets]
    missing.sort(key=lambda request: Key.of(request) in log.failed)
    if not missing:
        return ""
    teacher = make_teacher()
    failing: set[str] = set()
    last_error = ""

    def deliver(request: Request, reply: Reply) -> None:
        nonlocal last_error
        log.add(request, reply)
        progress.update()
        if reply.ending != "error":
            failing.clear()
            return
        failing.add(request.question)
        last_error = reply.text
        if len(failing) >= MOST_FAILING_QUESTIONS:
            raise LatentCoTError(
                f"{len(failing)} questions in a row got no reply ({last_error}). Check the endpoint and "
                "--max_new_tokens. The same command then goes on where this one stopped."
            )

    with tqdm(desc="Sampling", total=len(wanted), initial=len(wanted) - len(missing), unit="sample") as progress:
        teacher.sample(missing, deliver)
    return last_error
