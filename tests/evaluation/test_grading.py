import json
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from latent_cot import answers_match
from latent_cot.evaluation import latex
from latent_cot.evaluation.metric import AnswerAccuracy, wilson_interval

RIGHT = [
    ("41, all told, yes", "41"),
    ("The answer is: $2,500.", "2500"),
    ("The answer is: 6.00", "6"),
    ("The answer is: −8", "-8"),
    ("The answer is: -$8", "-8"),
    ("The answer is: 18 dollars for 3 days", "18"),
    ("<<3*6=18>>The answer is: 18", "18"),
    ("### 50%", "0.5"),
    ("Answer:3/4", "0.75"),
    ("The answer is: 1 1/2", "1.5"),
    ("The answer is: 2.0107e-06", "0.0000020107"),
    ("The answer is: 9.3 x 10^12", "9300000000000"),
    ("The answer is: 3244047.1", "3244047.0999999996"),
    ("\\boxed{4} no, \\boxed{\\frac{2}{9}}", "\\frac{2}{9}"),
    ("The answer is: 0.5", "\\dfrac12"),
    ("</think>\\boxed{\\frac{1}{2}}", "0.5"),
    ("The answer is: 2\\sqrt{2}", "\\sqrt{8}"),
    ("The answer is: 1+x^2", "x^2 + 1"),
    ("The answer is: tom is a  Zhorpus", "Tom is a zhorpus."),
    ("The answer is: (B) because", "B"),
    ("The answer is: True.", "true"),
    ("The answer is: 0 4 2 1", "0 4 2 1"),
]
WRONG = [
    ("The answer is: -8", "8"),
    ("The answer is: 0", "0.0000020107"),
    ("The answer is: 9300000000001", "9300000000000"),
    ("The answer is: 3 or 4", "3"),
    ("The answer is: 2\\sqrt{2}", "2"),
    ("The answer is: 3+4", "3"),
    ("The answer is: 1/0", "1"),
    ("\\boxed{4} no, \\boxed{\\frac{2}{9}}", "9"),
    ("\\boxed{4} no, \\boxed{4", "4"),
    ("The answer is: (2, 1)", "(1, 2)"),
    ("The answer is: 4 2 1", "0 4 2 1"),
    ("The answer is: Tom is a lempus.", "Tom is a zhorpus."),
    ("The answer is: false", "true"),
    ("It was 5. The answer is:", "5"),
    ("The answer is: " + "9" * 5000, "9"),
    ("", "0"),
    ("", ""),
    (None, "0"),
]


@pytest.mark.parametrize(("output", "reference"), RIGHT + WRONG, ids=lambda text: str(text)[-30:])
def test_verdicts(output, reference):
    assert answers_match(output, reference) is ((output, reference) in RIGHT)


def test_agreement_with_the_published_verdicts(shared):
    agreed = []
    for row in map(json.loads, (shared / "grader/example_model_solutions.jsonl").open()):
        reference = row["ground_truth"].rpartition("A: ")[2]
        outputs = [value for value in row.values() if isinstance(value, dict)]
        agreed += [answers_match(output["solution"], reference) == output["is_correct"] for output in outputs]
    assert len(agreed) == 1200 and sum(agreed) / len(agreed) >= 0.995


def test_random_numbers_match_however_they_are_written_and_noise_never_crashes():
    draw = random.Random(0)
    for _ in range(300):
        value = draw.randint(-(10**9), 10**9) / 100
        for text in (f"{value:,.2f}", f"{value:.4f}.", f"{value:.12e}", f"{round(value * 100)}/100"):
            assert answers_match(f"The answer is: {text}", str(value))
            assert not answers_match(f"The answer is: {text}", str(value + max(1, abs(value) / 1000)))
        noise = "".join(draw.choices(["\\boxed", "{", "}", "1", "/", "e", "-", ".", ",", "#", "$", " ", "\0"], k=9))
        assert answers_match(noise, "77") is False


def test_output_is_never_executed(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path / 'ran'}').touch()"
    for output in (code, f"The answer is: {code}", f"\\boxed{{{code}}}", f"\\boxed{{\\text{{{code}}}+1}}"):
        assert not answers_match(output, "x+1")
    assert not (tmp_path / "ran").exists()


def test_latex_is_bounded_in_time_outside_the_main_thread(monkeypatch, caplog):
    with ThreadPoolExecutor(2) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(latex, "TIME_LIMIT_SECONDS", 0.5)
            assert not pool.submit(answers_match, "\\boxed{9^{9^{9^{9}}}}", "\\sqrt{2}").result(timeout=120)
        assert "counts as wrong" in caplog.text
        assert list(pool.map(answers_match, ["\\boxed{\\sqrt{4}}", "\\boxed{\\sqrt{9}}"], ["2", "2"])) == [True, False]


def test_the_metric_works_offline_and_the_interval_is_wilsons():
    result = AnswerAccuracy().compute(predictions=["The answer is: 1", "#### 3", "", "#### 4"], references=list("1234"))
    assert result == {"accuracy": 0.5, "unparsable": 0.25}
    assert wilson_interval(50, 100) == pytest.approx([0.4038, 0.5962], abs=1e-4)
    assert wilson_interval(0, 10) == pytest.approx([0, 0.2775], abs=1e-4)
