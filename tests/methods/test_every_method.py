import json
import shutil

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModel, TrainerCallback

from latent_cot import LatentCoTError, LatentCoTForCausalLM, answers_match, load_model
from latent_cot.methods import METHODS
from latent_cot.methods.latent_sft.compression import CompressionTrainer
from tests import reference
from tests.helpers import (
    MEMORISE,
    RAGGED,
    SMALL,
    SUMS,
    answer,
    assert_close,
    lora,
    make_model,
    make_trainer,
    run_without_library,
)

ROWS = [
    {"question": f"{a}+{b}+1?", "steps": [str(a + b), str(a + b + 1)], "answer": str(a + b + 1)}
    for a, b in [(1, 2), (4, 4), (2, 0), (3, 3)]
]
QUESTIONS = [row["question"] for row in ROWS]
SUPERVISED = [method for method in METHODS if method != "colar_grpo"]
WITHOUT_NOISE = {"colar": {"training_rates": [2]}, "latent_sft": {"gumbel_scale": 0.0, "max_steps": 150}}
STANDALONE = """
import json
from transformers import AutoModel, AutoTokenizer
for folder in sys.argv[2:]:
    model = AutoModel.from_pretrained(folder, trust_remote_code=True)
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=True)
    ids = model.generate_latent(**tokenizer(json.loads(sys.argv[1]), padding=True, return_tensors="pt"))
    print(json.dumps(tokenizer.batch_decode(ids, skip_special_tokens=True)))
"""


def trainer_for(folder, method, model=None, **options):
    return make_trainer(folder, model, method, **SMALL.get(method, {}) | options)


def test_each_method_memorises_and_answers_after_a_reload_without_the_library(tmp_path):
    lengths = {}
    for method in SUPERVISED:
        options = MEMORISE | {"max_steps": 100} | WITHOUT_NOISE.get(method, {})
        trainer = trainer_for(tmp_path / method, method, rows=ROWS, **options)
        trainer.train()
        assert trainer.evaluate(ROWS)["eval_accuracy"] == 1, method
        trainer.save_model()
        names = {name.split(".")[0] for name in load_file(tmp_path / method / "model.safetensors")}
        assert names <= {"backbone", "projector", "markers", "placeholder"}
        batch = trainer.processing_class(QUESTIONS[:1], return_tensors="pt")
        lengths[method] = int(trainer.model.generate_latent(**batch, return_dict_in_generate=True).latent_mask.sum())
    # Three tokens of chain, in blocks of two, are two latents.
    assert lengths == {
        "pmps": 3,
        "codi": 3,
        "sim_cot": 3,
        "pccot": 3,
        "mux": 3,
        "coconut": 2,
        "lotus": 4,
        "colar": 2,
        "latent_sft": 2,
        "cot_sft": 0,
        "no_cot": 0,
    }
    lines = run_without_library(STANDALONE, json.dumps(QUESTIONS), *SUPERVISED, cwd=tmp_path).stdout.splitlines()
    outputs = dict(zip(SUPERVISED, map(json.loads, lines[-len(SUPERVISED) :]), strict=True))
    assert all(
        answers_match(text, row["answer"]) for texts in outputs.values() for text, row in zip(texts, ROWS, strict=True)
    )
    assert outputs["cot_sft"][0] == "3 4The answer is: 4" and outputs["coconut"][0] == "### 4"


class Crash(Exception):
    pass


class CrashAfter(TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_save(self, args, state, control, **kwargs):
        if state.global_step == self.step:
            raise Crash


RESUMABLE = {"max_steps": 6, "save_strategy": "steps", "save_steps": 1, "per_device_train_batch_size": 2}


@pytest.mark.parametrize("adapters", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_equals_an_unbroken_one_and_its_checkpoint_loads(tmp_path, method, adapters):
    def start(name, **extra):
        options = {"peft_config": lora(lora_dropout=0.1) if adapters else None, "extra": extra} | RESUMABLE
        options |= {"uniform_prob": 0.3} if method == "coconut" else {}
        return trainer_for(tmp_path / name, method, make_model(resid_pdrop=0.1), **options)

    (unbroken := start("unbroken")).train()
    with pytest.raises(Crash):
        start("broken", callbacks=[CrashAfter(3 if adapters else 5)]).train()
    for _ in range(2):
        assert (resumed := start("broken")).train(resume_from_checkpoint=True).global_step == 6
        assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), rtol=0, atol=0)
    unbroken.save_model()
    restored, exported = load_model(tmp_path / "broken" / "checkpoint-6"), load_model(tmp_path / "unbroken")
    assert_close(restored.state_dict(), exported.state_dict())
    assert restored.config.num_latents == exported.config.num_latents


@pytest.mark.parametrize("stage", ["encoder", "decoder", "union"])
def test_latent_sft_resumes_inside_each_run_of_stage_1(tmp_path, monkeypatch, stage):
    def start(name, **options):
        options = RESUMABLE | {"max_steps": 2, "stage1_length": 1.0} | options
        return trainer_for(tmp_path / name, "latent_sft", peft_config=lora(lora_dropout=0.1), **options)

    (unbroken := start("unbroken")).train()
    labels, union = sorted(path.name for path in (tmp_path / "unbroken/stages").iterdir())
    assert labels.startswith("soft-labels-") and union == "union.safetensors"
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(CompressionTrainer, "own_callbacks", lambda self: [CrashAfter(1)] * (self.stage == stage))
        start("broken").train()
    with pytest.raises(LatentCoTError, match="holds another run"):
        start("broken").train()
    with pytest.raises(LatentCoTError, match="its compression_rate is 2, not 3"):
        start("broken", compression_rate=3).train(resume_from_checkpoint=True)
    (resumed := start("broken")).train(resume_from_checkpoint=True)
    assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), rtol=0, atol=0)
    shutil.move(tmp_path / "broken", tmp_path / "moved")
    assert load_model(tmp_path / "moved").config.feedback == "mixture"


@pytest.mark.parametrize(
    ("reset", "expected"), [("stage", [1, 2, 3, 4] * 2), ("epoch", [1, 2] * 4), ("never", [*range(1, 9)])]
)
def test_coconuts_curriculum_and_optimiser_resets(tmp_path, reset, expected):
    class Watch(TrainerCallback):
        def on_step_end(self, args, state, control, model, optimizer, **kwargs):
            seen.append((model.config.num_latents, int(next(iter(optimizer.state.values()))["step"])))

    settings = {"max_steps": -1, "num_train_epochs": 4, "epochs_per_stage": 2, "per_device_train_batch_size": 4}
    seen, extra = [], {"callbacks": [Watch()]}
    make_trainer(tmp_path, None, "coconut", SUMS, extra=extra, first_stage=1, reset_optimizer=reset, **settings).train()
    assert seen == list(zip([2] * 4 + [4] * 4, expected, strict=True))


@pytest.mark.parametrize("method", ["coconut", "lotus", "sim_cot", "mux"])
def test_a_method_that_needs_delimited_steps_says_so(tmp_path, method):
    with pytest.raises(LatentCoTError, match=f"{method} needs delimited steps"):
        make_trainer(tmp_path, method=method, rows=[{"problem": "1+1?", "solution": "It is two. So \\boxed{2}."}])


def test_no_cot_needs_no_chain_and_is_not_limited_by_one(tmp_path):
    assert make_trainer(tmp_path, method="no_cot", rows=[{"question": "1+1?", "answer": 2}]).train().global_step == 3
    assert len(make_trainer(tmp_path, method="no_cot", max_length=80).train_dataset) == len(RAGGED)


@pytest.mark.parametrize("feedback", ["gaussian", "mixture"])
def test_rows_stop_thinking_on_their_own_as_each_would_alone(tmp_path, feedback):
    trainer = trainer_for(tmp_path, {"gaussian": "colar", "mixture": "latent_sft"}[feedback], num_latents=7)
    model, tokenizer, config = trainer.model.student.eval(), trainer.processing_class, trainer.model.config
    lm, table = model.backbone, model.get_input_embeddings().weight

    def alone(question):
        inputs = [reference.embed(lm, config.wrap_prompt(tokenizer.encode(question)))]
        tokens = []
        while len(inputs) <= 7:
            logits, states = reference.run(lm, *inputs)
            tokens.append(int(logits[-1].argmax()))
            if len(inputs) > config.min_latents and tokens[-1] == config.stop_token_id:
                break
            if feedback == "gaussian":
                inputs.append(config.embedding_scale * model.projector.mean(model.projector.body(states[-1, -1:])))
            else:
                inputs.append((logits[-1].topk(10).values.softmax(0) @ table[logits[-1].topk(10).indices])[None])
        return tokens, len(inputs) - 1, reference.greedy(lm, inputs, config.answer_prefix_ids, 0, 12)

    questions = [row["question"] for row in RAGGED]
    config.stop_token_id = alone(questions[0])[0][2]
    batch = tokenizer(questions, padding=True, return_tensors="pt")
    output = model.generate_latent(**batch, max_new_tokens=12, return_dict_in_generate=True)
    _, counts, texts = zip(*map(alone, questions), strict=True)
    assert output.latent_mask.sum(dim=1).tolist() == list(counts) and len(set(counts)) > 1
    assert all(ids[: len(text)] == text for ids, text in zip(output.sequences.tolist(), texts, strict=True))


def test_colar_samples_only_when_asked(tmp_path):
    trainer_for(tmp_path, "colar").save_model()
    for temperature in (0.0, 1.0):
        model = AutoModel.from_pretrained(tmp_path, latent_temperature=temperature)
        latents = model.generate_latent(torch.ones(2, 3).long(), max_new_tokens=2, return_dict_in_generate=True).latents
        assert torch.equal(latents[0], latents[1]) == (temperature == 0)


def test_one_methods_export_starts_another(trained, tmp_path, caplog):
    trainer = trainer_for(tmp_path, "coconut", LatentCoTForCausalLM.from_pretrained(trained), num_latents=9)
    trainer.train()
    assert "start anew" in caplog.text and "Ignoring num_latents=9" in caplog.text
    assert len(answer(trainer.model, trainer.processing_class, QUESTIONS, max_new_tokens=3)) == 4
