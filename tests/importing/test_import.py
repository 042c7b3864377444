import json
from collections import OrderedDict
from types import SimpleNamespace

import pytest
import torch
from peft import get_peft_model
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close
from transformers import AutoModel

from latent_cot import load_examples, load_model
from latent_cot.evaluation.predicting import padded_batch
from tests import reference
from tests.helpers import SHARED, lora, make_backbone, make_tokenizer, save_backbone
from tests.methods import literal
from tests.real import real_tokenizer, word_problems

QUESTION, TOKENIZER = "What is 2+3?", make_tokenizer()


def upcast(family, rows):
    backbone = make_backbone(family, seed=5)
    backbone.resize_token_embeddings(rows, mean_resizing=False)
    return backbone


def codi(family, decoder=False):
    """The released layout: a peft model with three more rows, and a projector."""
    peer = nn.Module()
    options = {"lora_alpha": 32, "target_modules": "all-linear", "fan_in_fan_out": family == "gpt2"}
    peer.codi = get_peft_model(upcast(family, 323), lora(r=64, **options))
    layers = [nn.Dropout(0), nn.Linear(32, 20), nn.GELU(), nn.Linear(20, 32)]
    peer.prj = nn.Sequential(OrderedDict([*zip("0123", layers, strict=True), ("ln", nn.LayerNorm(32))]))
    if decoder:
        peer.decoder, peer.pj_in = make_backbone(family), nn.Linear(32, 32)
    return peer.eval()


def save(state, folder, form):
    folder.mkdir()
    if form in ("pytorch_model.bin", "checkpoint_28", "checkpoint_final", "model.pt"):
        torch.save(state, folder / form)
        return folder
    names = {name: form.format(number % 2 + 1) for number, name in enumerate(state)}
    for file in set(names.values()):
        save_file({name: state[name].clone() for name in state if names[name] == file}, folder / file)
    if "{}" in form:
        (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": names}))
    return folder


@torch.no_grad()
def assert_same_as_peer(model, lm, prompt, markers, feedback, count, forced):
    inputs, latents = [reference.embed(lm, TOKENIZER.encode(prompt) + markers[:1])], []
    for _ in range(count):
        inputs.append(feedback(reference.run(lm, *inputs)[1][-1, -1:]))
        latents.append(reference.run(lm, *inputs)[1][-1, -1])
    logits = reference.run(lm, *inputs, reference.embed(lm, markers[1:] + TOKENIZER.encode(forced)))[0][-1]
    batch = model.tokenizer([QUESTION], return_tensors="pt")
    output = model.generate_latent(**batch, max_new_tokens=8, return_dict_in_generate=True, output_logits=True)
    assert_close(list(output.latents[0]), latents, rtol=1e-4, atol=1e-4)
    assert_close(output.logits[0][0], logits[: len(logits) - 3 * bool(markers)], rtol=1e-4, atol=1e-4)


@pytest.fixture
def convert(tmp_path):
    def words(state, family="gpt2", form="pytorch_model.bin"):
        backbone = save_backbone(tmp_path / "base", family)
        (backbone / "model.safetensors").unlink()
        return "import", save(state, tmp_path / "peer", form), "--backbone", backbone, "--output_dir", tmp_path / "out"

    return words


@pytest.mark.parametrize(
    ("family", "method", "form"),
    [
        ("gpt2", "codi", "pytorch_model.bin"),
        ("llama", "sim_cot", "model.safetensors"),
        ("llama", "codi", "model-0000{}-of-00002.safetensors"),
        ("gpt2", "sim_cot", "model-0000{}-of-00002.safetensors"),
    ],
)
def test_codi_and_sim_cot_give_the_source_models_latents_and_logits(cli, convert, tmp_path, family, method, form):
    peer = codi(family, decoder=method == "sim_cot")
    assert f"{method}, with 6 latents" in cli(*convert(peer.state_dict(), family, form))
    assert_same_as_peer(load_model(tmp_path / "out"), peer.codi, QUESTION, [321, 322], peer.prj, 6, "The answer is:")


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_coconut(cli, cli_error, convert, tmp_path, family):
    peer, start = nn.Module(), len(TOKENIZER)
    peer.base_causallm, peer.expainable_llm = upcast(family, start + 3), make_backbone(family)
    peer.embedding = peer.base_causallm.get_input_embeddings()
    words = convert(peer.state_dict(), family, "checkpoint_28")
    assert "Pass --num_latents" in cli_error(*words)
    cli(*words, "--num_latents", 4)
    model = load_model(tmp_path / "out")
    assert_same_as_peer(model, peer.base_causallm, QUESTION + "\n", [start, start + 1], nn.Identity(), 4, "")


@pytest.mark.parametrize(
    ("family", "prefix", "form"),
    [
        ("gpt2", "base_causallm.", "checkpoint_final"),
        ("llama", "base_causallm.", "model.pt"),
        ("llama", "", "model.safetensors"),
    ],
)
@torch.no_grad()
def test_lotus(cli, cli_error, convert, tmp_path, family, prefix, form):
    start = len(TOKENIZER)
    peer = upcast(family, start + 3)
    table = peer.get_input_embeddings().weight
    state = {prefix + name: value for name, value in peer.state_dict().items()}
    words = convert(state | ({"embedding.weight": table} if prefix else {}), family, form)
    assert "--method lotus" in cli_error(*words)
    assert "--method lotus" in cli_error(*words, "--num_latents", 4, "--num_iterations", 2)
    assert "Pass --num_latents and --num_iterations" in cli_error(*words, "--method", "lotus", "--num_latents", 4)
    cli(*words, "--method", "lotus", "--num_latents", 4, "--num_iterations", 2)

    rows = {"markers": table[start : start + 2], "placeholder": table[start + 2 :]}
    source = SimpleNamespace(backbone=peer, **{name: SimpleNamespace(weight=value) for name, value in rows.items()})
    logits = reference.run(peer, *literal.lotus_inputs(source, TOKENIZER.encode(QUESTION + "\n"), 4, 2))[0][-1]
    model = load_model(tmp_path / "out")
    batch = model.tokenizer([QUESTION], return_tensors="pt")
    output = model.generate_latent(**batch, max_new_tokens=1, return_dict_in_generate=True, output_logits=True)
    assert_close(output.logits[0][0], logits[:start], rtol=1e-4, atol=1e-4)


def test_coconuts_first_stage(cli, convert, tmp_path):
    cli(*convert((peer := make_backbone(seed=5)).state_dict(), form="checkpoint_28"))
    assert_same_as_peer(load_model(tmp_path / "out"), peer, QUESTION + "\n", [], None, 0, "")


@pytest.mark.parametrize(
    ("family", "method"), [("gpt2", "codi"), ("llama", "codi"), ("llama", "coconut"), ("gpt2", "coconut")]
)
def test_real_questions_get_the_official_codes_tokens(cli, tmp_path, family, method):
    tokenizer = real_tokenizer(family)
    shape = {"hidden_size": 8, "num_hidden_layers": 1, "tie_word_embeddings": True}
    make_backbone(family, vocab_size=len(tokenizer), **shape).config.save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    prefix = {"codi": "codi.base_model.model.", "coconut": "base_causallm."}[method]
    weights = make_backbone(family, vocab_size=len(tokenizer) + 3, **shape).state_dict()
    state = {prefix + name: value for name, value in weights.items()}
    if method == "codi":
        state |= {f"prj.{name}.weight": torch.ones(8, 8) for name in "13"} | {"prj.ln.weight": torch.ones(8)}
        state |= {f"prj.{name}.bias": torch.ones(8) for name in ("1", "3", "ln")}
    peer = save(state, tmp_path / "peer", "pytorch_model.bin")
    cli("import", peer, "--backbone", tmp_path / "base", "--output_dir", tmp_path / "out", "--num_latents", 2)
    model = AutoModel.from_pretrained(tmp_path / "out")
    questions = load_examples(SHARED / "gsm8k/test.jsonl" if SHARED.is_dir() else word_problems(50))["question"][:]
    official = [text.strip().replace("  ", " ") if method == "codi" else text + "\n" for text in questions]
    prompts = model.build_prompts(**padded_batch(tokenizer(questions)["input_ids"]))
    assert [ids[mask.bool()].tolist() for ids, mask in zip(*prompts.values(), strict=True)] == tokenizer(official)[
        "input_ids"
    ]
    assert any("  " in text for text in questions)
    assert model.config.format_version == (1 if (family, method) == ("gpt2", "coconut") else 2)


class Payload:
    def __reduce__(self):
        return print, ("executed",)


LAYER = "codi.base_model.model.transformer.h.1.mlp.c_fc"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prj.3.bias": None}, "lacks projector.down.bias"),
        ({f"{LAYER}.lora_B.default.weight": None}, "lacks backbone.transformer.h.1.mlp.c_fc.lora_B"),
        ({"extra.weight": torch.ones(1)}, "has the unknown extra.weight"),
        ({"prj.ln.bias": torch.ones(3)}, "another shape for projector.norm.bias"),
        ({"codi.base_model.model.lm_head.weight": torch.ones(323, 32)}, "they differ here"),
        ({"config": Payload()}, "not plain tensors"),
    ],
)
def test_import_is_strict(cli_error, convert, tmp_path, change, message):
    state = {name: value for name, value in (codi("gpt2").state_dict() | change).items() if value is not None}
    assert message in cli_error(*convert(state)) and not (tmp_path / "out").exists()
