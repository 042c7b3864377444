"""The real lm-evaluation-harness, on local tasks."""

import json
from types import SimpleNamespace

import pytest
import torch
import yaml

from latent_cot import LatentCoTError, load_model
from latent_cot.serving.harness import LatentCoTLM
from tests.helpers import SUMS, answer, write_jsonl
from tests.serving.exports import KINDS, QUESTIONS, make_export

WRITTEN = {"projector": "The answer is: ", "chat": "The answer is: ", "coconut": "### ", "colar": "###Answer:"}
WRITTEN["latent_sft"] = "</think>\\boxed{"


def test_the_command_generates_and_scores_after_the_latents(trained, tmp_path, cli):
    choices = sorted({row["answer"] for row in SUMS})
    data = write_jsonl(tmp_path / "sums.jsonl", [row | {"gold": choices.index(row["answer"])} for row in SUMS])
    common = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": str(data)}}, "test_split": "test"}
    tasks = {
        "write": {"output_type": "generate_until", "doc_to_target": "The answer is: {{answer}}"}
        | {"generation_kwargs": {"until": ["\n"]}, "metric_list": [{"metric": "exact_match"}]},
        "choose": {"output_type": "multiple_choice", "doc_to_choice": choices, "doc_to_target": "gold"}
        | {"metric_list": [{"metric": "acc"}]},
    }
    for name, task in tasks.items():
        (tmp_path / f"{name}.yaml").write_text(
            yaml.safe_dump(common | task | {"task": name, "doc_to_text": "question"})
        )
    words = ("--tasks", "write,choose", "--include_path", tmp_path, "--output_path", tmp_path / "out", "--log_samples")
    cli("lm-eval", "--model_args", f"pretrained={trained}", "--batch_size", 3, "--device", "cpu", *words)
    results = json.loads(next(tmp_path.glob("out/*/results*.json")).read_text())["results"]
    assert results["write"]["exact_match,none"] == results["choose"]["acc,none"] == 1
    model, samples = load_model(trained), next(tmp_path.glob("out/*/samples_write*")).read_text().splitlines()
    wanted = answer(model, model.tokenizer, [row["question"] for row in SUMS])
    assert [json.loads(line)["resps"][0][0] for line in samples] == wanted


def step_by_step(model, question, start, choice):
    """The choice's log-probability, from `generate_latent` held to one token at a time."""
    tokenizer, forced = model.tokenizer, model.config.answer_prefix_ids or []
    encoded = tokenizer(start + choice, return_offsets_mapping=True)
    rest, counted = encoded.input_ids[len(forced) :], [end > len(start.rstrip()) for _, end in encoded.offset_mapping]
    tokens = iter(rest)
    output = model.generate_latent(
        **tokenizer([question], return_tensors="pt"),
        max_new_tokens=len(encoded.input_ids),
        prefix_allowed_tokens_fn=lambda *_: [next(tokens)],
        output_logits=True,
        return_dict_in_generate=True,
    )
    log_probs = torch.cat(output.logits).log_softmax(-1)[range(len(rest)), rest]
    return float(log_probs[counted[len(forced) :]].sum())


@pytest.mark.parametrize("kind", WRITTEN)
def test_log_likelihoods_are_those_of_decoding_after_the_latents(tmp_path, kind):
    model = load_model(make_export(tmp_path, **KINDS[kind]))
    pairs = list(zip(QUESTIONS, ["1", "307", "no idea", "2"], strict=False))
    requests = [SimpleNamespace(args=(question, " " + choice)) for question, choice in pairs]
    scores = [score for score, _ in LatentCoTLM(model, batch_size=3).loglikelihood(requests)]
    wanted = [step_by_step(model, question, WRITTEN[kind], choice) for question, choice in pairs]
    assert scores == pytest.approx(wanted, abs=1e-3)


def test_what_has_no_latents_is_refused(trained, backbone_dir):
    with pytest.raises(LatentCoTError, match="holds no latent-cot model"):
        LatentCoTLM(str(backbone_dir))
    with pytest.raises(LatentCoTError, match="Give a number"):
        LatentCoTLM(str(trained), batch_size="auto")
    with pytest.raises(LatentCoTError, match="Perplexity"):
        LatentCoTLM(str(trained)).loglikelihood_rolling([])


def score(model, context):
    return LatentCoTLM(model, device="cpu").loglikelihood([SimpleNamespace(args=(context, " 6"))])[0][0]


@pytest.mark.parametrize("kind", ["coconut", "colar", "latent_sft"])
def test_a_score_depends_on_neither_the_methods_name_nor_the_release(tmp_path, kind):
    model = load_model(make_export(tmp_path, **KINDS[kind]))
    wanted = score(model, "What is 1+2+3?")
    model.config.method = "another_name"
    assert score(model, "What is 1+2+3?") == wanted
    model.config.answer_template = None
    assert score(model, "What is 1+2+3?") == wanted


@pytest.mark.parametrize("kind", ["projector", "chat"])
def test_an_empty_context_is_the_harnesss_prefix_token(tmp_path, kind):
    model = load_model(make_export(tmp_path, **KINDS[kind]))
    assert score(model, "") == score(model, "<eos>") != score(model, "What is 1+2+3?")
