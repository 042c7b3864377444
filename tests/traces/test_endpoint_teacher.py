import json
import subprocess
import sys
import threading

import pytest
from filelock import FileLock

from latent_cot import load_examples
from tests.helpers import write_jsonl
from tests.traces.mock_endpoint import completion, endpoint, failure

KEY = "sk-not-a-real-key-123"
RIGHT = "So it is \\boxed{42}."
SOLVED = completion(RIGHT, reasoning="Six sevens.\nThat is 42.")
STEPS = ["Six sevens.", "That is 42."]


@pytest.fixture
def command(tmp_path, monkeypatch):
    """The words that sample so many questions, each with the answer 42."""
    monkeypatch.setenv("OPENAI_API_KEY", KEY)

    def words(url, questions=1, samples=1):
        rows = [{"question": f"Question {name}?", "answer": 42} for name in "abcdefghijklmnop"[:questions]]
        source = write_jsonl(tmp_path / "questions.jsonl", rows)
        output = ["--output", tmp_path / "out/traces.jsonl"]
        return ["traces", source, "--model", "m", "--base_url", url, "--num_samples", samples, *output]

    return words


def traces(tmp_path):
    return load_examples(tmp_path / "out").to_list()


def logged(tmp_path):
    return list(map(json.loads, (tmp_path / "out/traces.jsonl.samples").read_text().splitlines()))[1:]


@pytest.mark.parametrize(
    "reply",
    [
        SOLVED,
        completion(RIGHT, reasoning_content="Six sevens.\nThat is 42.", reasoning=None),
        completion(RIGHT, thinking="Six sevens.\nThat is 42."),
        completion(RIGHT, reasoning="Six sevens.\nThat is 42.", reasoning_content="Six sevens.\nThat is 42."),
        completion(f"<think>\nSix sevens.\n\nThat is 42.\n</think>\n\n{RIGHT}"),
        completion(f"Six sevens. That is 42.</think>{RIGHT}"),
        completion(f"<|channel>thought\nSix sevens. That is 42.<channel|>{RIGHT}"),
        completion([{"type": "thinking", "thinking": "Six sevens. That is 42."}, {"type": "text", "text": RIGHT}]),
        completion(
            [
                {"type": "thinking", "thinking": [{"type": "text", "text": "Six sevens. That is 42."}]},
                {"type": "text", "text": RIGHT},
            ]
        ),
        completion("Six sevens.\nThat is 42.\nThe answer is \\boxed{42}."),
    ],
)
def test_each_vendors_reasoning_becomes_steps_that_train_reads(cli, command, tmp_path, reply):
    with endpoint(lambda *_: reply) as (url, requests):
        cli(*command(url))
    assert traces(tmp_path) == [{"question": "Question a?", "steps": STEPS, "answer": "42"}]
    (request,) = requests
    assert request.key == f"Bearer {KEY}" and "42" not in json.dumps(request.body)
    assert request.body | {"messages": 0} == {
        "model": "m",
        "messages": 0,
        "temperature": 0.6,
        "top_p": 0.95,
        "max_tokens": 16384,
    }


def test_the_shortest_whole_and_correct_trace_is_kept_and_the_rest_is_reported(cli, command, tmp_path):
    unfit = [
        completion(RIGHT, "length", reasoning="a"),
        completion("b, so 42", "length"),
        completion(RIGHT, "content_filter", reasoning="c"),
        completion(None, reasoning="It is \\boxed{42}."),
        completion("<think>It is \\boxed{42}."),
        completion("\\boxed{41}", reasoning="\\boxed{42}"),
        completion("\\boxed{42}", reasoning=""),
    ]
    fit = [
        completion(RIGHT, reasoning="Let me count them one by one."),
        completion(RIGHT, tokens=2000, reasoning="6·7"),
    ]

    def respond(question, count):
        return [*unfit, *(fit if question == "Question a?" else unfit)][count]

    with endpoint(respond) as (url, _):
        report = cli(*command(url, questions=2, samples=9))
    assert traces(tmp_path) == [{"question": "Question a?", "steps": ["6·7"], "answer": "42"}]
    assert "1 of 2 questions" in report and "left out: 1, such as 'Question b?'" in report
    assert "2 correct, 6 wrong, 2 correct without a trace, 6 cut off, 2 ended by the server" in report
    assert "tokens: 1, up to 2,000" in report


def test_passing_faults_are_retried_after_growing_waits(cli, command, tmp_path):
    script = {
        "Question a?": [failure(500), failure(503), SOLVED],
        "Question b?": [failure(429, Retry_After=1.2), SOLVED],
        "Question c?": [None, SOLVED],
        "Question d?": [failure(408), failure(409), SOLVED],
    }
    with endpoint(lambda question, count: script[question][count]) as (url, requests):
        cli(*command(url, questions=4))
    assert len(traces(tmp_path)) == 4 and len(requests) == 10
    first, second, third = (request.time for request in requests if request.question == "Question a?")
    assert second - first >= 0.375 and third - second >= 0.75
    first, second = (request.time for request in requests if request.question == "Question b?")
    assert second - first >= 1.2


@pytest.mark.parametrize(("status", "cure"), [(401, "valid key"), (402, "credit"), (403, "may use"), (404, "/v1")])
def test_a_refusal_ends_the_run_at_once_and_binds_no_later_one(cli_error, command, tmp_path, status, cure):
    with endpoint(lambda *_: failure(status, f"{KEY} is no good.")) as (url, requests):
        message = cli_error(*command(url, questions=16), "--concurrency", 2)
    assert cure in message and KEY not in message and len(requests) <= 2
    assert not list((tmp_path / "out").glob("traces*"))


@pytest.mark.parametrize(
    "fault", [failure(400, f"Too long for {KEY}."), failure(500), (200, "<html>", {}), (200, {}, {})]
)
def test_a_failed_sample_is_reported_and_asked_for_again_and_the_key_is_not_stored(
    cli, cli_error, command, tmp_path, fault
):
    with endpoint(lambda question, count: fault if (question, count) == ("Question b?", 0) else SOLVED) as (url, asked):
        words = [*command(url, questions=3), "--tries", 1]
        assert "same command again" in cli_error(*words) and len(traces(tmp_path)) == 2
        assert "3 of 3" in cli(*words) and len(asked) == 4
    assert not any(KEY in path.read_text() for path in (tmp_path / "out").iterdir())


def test_an_endpoint_that_fails_every_question_is_given_up(cli_error, command):
    with endpoint(lambda *_: failure(400, "max_tokens is too large")) as (url, requests):
        message = cli_error(*command(url, questions=16, samples=4), "--concurrency", 1)
    assert "max_tokens is too large" in message and len(requests) == 8


def test_after_a_kill_no_sample_is_lost_or_repeated(cli, command, tmp_path):
    reached = threading.Event()
    killed = threading.Event()

    def respond(question, count):
        if len(requests) == 8 and not killed.is_set():
            reached.set()
            killed.wait(60)
            return None
        return completion(RIGHT, reasoning=f"{question} Try {count}.")

    with endpoint(respond) as (url, requests):
        words = command(url, questions=5, samples=3)
        process = subprocess.Popen([sys.executable, "-m", "latent_cot", *map(str, words), "--concurrency", "1"])
        assert reached.wait(120)
        process.kill()
        process.wait()
        killed.set()
        before = logged(tmp_path)
        with (tmp_path / "out/traces.jsonl.samples").open("a") as log:
            log.write('{"question_hash": "torn')
        cli(*words)
        assert len(before) == 7 and len(requests) == 16
        cli(*words)
        assert len(requests) == 16
        cli(*command(url, questions=5, samples=4))
    after = logged(tmp_path)
    assert after[:7] == before and len({(line["question_hash"], line["number"]) for line in after}) == len(after) == 20


def test_what_would_mix_or_destroy_results_is_refused(cli, cli_error, command, tmp_path):
    log = tmp_path / "out/traces.jsonl.samples"
    with endpoint(lambda *_: SOLVED) as (url, requests):
        words = command(url)
        cli(*words)
        kept = log.read_text()
        assert "sampled with temperature=0.6, not 1.0" in cli_error(*words, "--temperature", 1)
        assert "sampled with model='m', not 'n'" in cli_error(*words, "--model", "n")
        assert "was not sampled here" in cli_error(*words, "--output", words[1])
        assert "top_p must be" in cli_error(*words, "--top_p", 0)
        with FileLock(tmp_path / "out/.traces.jsonl.samples.lock"):
            assert "Another run" in cli_error(*words)
        assert "whole address" in cli_error(*words, "--base_url", "127.0.0.1", "--num_samples", 2)
        assert log.read_text() == kept and len(requests) == 1
        # An editor may drop the last newline, or change them all.
        log.write_text(kept.rstrip())
        cli(*words)
        assert log.read_text() == kept and len(requests) == 1
        log.write_bytes(kept.replace("\n", "\r").encode())
        assert "line 1 is damaged" in cli_error(*words) and log.stat().st_size == len(kept)
        log.write_text(kept + "[1]\n")
        assert "line 3 is damaged" in cli_error(*words)
