"""What a GPU would refuse, or wait for, found on stand-in devices."""

import pytest
import torch
from accelerate import Accelerator, dispatch_model
from transformers import TrainingArguments

from latent_cot import LatentCoTError, PMPSConfig, load_examples
from latent_cot.analysis import inspect_model
from latent_cot.engine import sdpa
from latent_cot.engine.layer_settings import Scoring
from latent_cot.methods import METHODS
from latent_cot.model.scoring import answer_log_probs
from tests import families
from tests.helpers import (
    DEVICE,
    RAGGED,
    SMALL,
    assert_close,
    lora,
    make_model,
    make_tokenizer,
    make_trainer,
    whole_batch,
)
from tests.stand_in import FIRST, SECOND, StandInDevices

pytestmark = pytest.mark.skipif(DEVICE != "cpu", reason="every other test then has a real second device")
QUESTIONS = make_tokenizer(pad_token="<eos>")([row["question"] for row in RAGGED], padding=True, return_tensors="pt")


@pytest.fixture
def devices(monkeypatch):
    """Trainers take the first stand-in for their device."""
    for owner in (TrainingArguments, Accelerator):
        monkeypatch.setattr(owner, "device", property(lambda self, stock=owner.device: stock.fget(self) and FIRST))
    with StandInDevices() as mode:
        yield mode


def test_the_stand_in_refuses_what_cuda_would(devices):
    there, here = torch.ones(3, device=FIRST), torch.ones(3)
    assert there[torch.tensor([0])].device == (there * torch.tensor(2.0)).device == FIRST != there.cpu().device
    for mistake in (lambda: there + here, lambda: torch.cat([there, here]), lambda: here[there.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mistake()
    with pytest.raises(TypeError, match="numpy"):
        there.numpy()


@pytest.mark.parametrize(
    ("method", "family"), [*((name, None) for name in METHODS), ("pmps", "qwen3_5_text"), ("pmps", "gemma4_text")]
)
def test_every_method_trains_evaluates_inspects_and_exports_on_another_device(devices, tmp_path, method, family):
    model = families.save(tmp_path / "backbone", family) if family else make_model()
    settings = SMALL.get(method, {}) | {
        "max_steps": 4 if method == "latent_sft" else 1,
        "max_new_tokens": 7,
        "num_latents": 2,
    }
    trainer = make_trainer(tmp_path, model, method, peft_config=lora(), save_strategy="steps", **settings)
    trainer.train()
    student = trainer.model.student
    assert student.device == FIRST and 0 <= trainer.evaluate(RAGGED)["eval_accuracy"] <= 1
    assert student.generate_latent(**QUESTIONS, return_dict_in_generate=True, max_new_tokens=7).latents.device == FIRST
    if student.config.num_latents and not family:
        assert inspect_model(student.eval(), trainer.processing_class, load_examples(RAGGED[:2]), max_new_tokens=7)
    trainer.save_model()


@pytest.mark.parametrize("engine", ["packed", "plain"])
@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("latent_sft", "colar_grpo")])
def test_a_step_reads_nothing_back(devices, tmp_path, method, engine):
    trainer = make_trainer(tmp_path, method=method, peft_config=lora(), engine=engine, **SMALL.get(method, {}))
    batch = whole_batch(trainer)
    devices.reads.clear()
    loss = trainer.compute_loss(trainer.model.train(), batch)
    assert loss.device == FIRST and not devices.reads


def test_reads_are_counted(devices):
    make_model().to(FIRST).generate_latent(**QUESTIONS, max_new_tokens=4)
    assert any(place.startswith("portable/") for place in devices.reads)


SPREAD = {
    "sequential": {},
    "parallel": {"num_iterations": 2},
    "mixture": {"feedback": "mixture", "use_markers": False, "stop_token_id": 5},
    "gaussian": {"feedback": "gaussian", "use_markers": False, "stop_token_id": 5},
}


@pytest.mark.parametrize("kind", SPREAD)
def test_a_device_map_over_two_devices_gives_the_answers_of_one(devices, kind):
    model = make_model("llama", tie_word_embeddings=False)
    model.config.update(SPREAD[kind] | {"answer_prefix_ids": [5, 6], "use_placeholder": kind == "parallel"})
    model.reset_latent_modules()

    def answers():
        output = model.generate_latent(**QUESTIONS, max_new_tokens=6, return_dict_in_generate=True)
        scores = answer_log_probs(model, QUESTIONS["input_ids"], QUESTIONS["attention_mask"], [[5, 6, 7]] * len(RAGGED))
        return [value.cpu() for value in (output.sequences, output.latents, scores[0].log_probs)]

    expected = answers()
    first = ["backbone.model.embed_tokens", "backbone.model.rotary_emb", "backbone.model.layers.0"]
    second = ["backbone.model.layers.1", "backbone.model.norm", "backbone.lm_head"]
    second += [name for name, _ in model.named_children() if name != "backbone"]
    dispatch_model(model, dict.fromkeys(first, str(FIRST)) | dict.fromkeys(second, str(SECOND)), skip_keys="cache")
    assert model.get_output_embeddings().weight.device == SECOND
    assert_close(answers(), expected)


def test_grouped_keys_are_repeated_where_no_fused_kernel_takes_them(monkeypatch):
    query, key, value = (torch.randn(2, heads, 5, 8) for heads in (4, 2, 2))
    expected = sdpa.attention(query, key, value, None, Scoring(0.3))
    stock, grouped = torch.nn.functional.scaled_dot_product_attention, []

    def watched(*args, **kwargs):
        grouped.append(kwargs["enable_gqa"])
        return stock(*args, **kwargs)

    monkeypatch.setattr(sdpa, "_has_grouped_kernel", lambda query: False)
    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", watched)
    assert_close(sdpa.attention(query, key, value, None, Scoring(0.3)), expected)
    assert grouped == [False]


def test_with_several_gpus_only_real_training_asks_for_a_launcher(cli, backbone_dir, sums_file, tmp_path, monkeypatch):
    monkeypatch.setattr(TrainingArguments, "n_gpu", property(lambda self: 1 if vars(self).get("_n_gpu") == 1 else 8))
    with pytest.raises(LatentCoTError, match="sees 8 GPUs"):
        PMPSConfig(str(tmp_path))
    flags = ["--model_name_or_path", backbone_dir, "--dataset_name", sums_file, "--output_dir", tmp_path / "dry"]
    assert "Parameters" in cli("train", *flags, "--dry_run")
    monkeypatch.setattr("latent_cot.data.builtin.tasks.SIZES", dict.fromkeys(("train", "validation", "test"), 4))
    assert "Try: " in cli("demo", "--max_steps", 1, "--max_new_tokens", 6, "--output_dir", tmp_path / "demo")
