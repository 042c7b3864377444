from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close
from transformers import GenerationConfig, TextStreamer

from latent_cot import LatentCoTForCausalLM, load_model
from tests import reference
from tests.helpers import FAMILIES, SUMS, answer, make_backbone, make_model, make_tokenizer

QUESTIONS = ["1+1?", "A much longer question, which forces the others to be padded a long way?", "What is 2+2?"]
DETAILS = {"return_dict_in_generate": True, "max_new_tokens": 9}


def prepared(family="gpt2", **overrides):
    model, tokenizer = make_model(family, **overrides), make_tokenizer(pad_token="<eos>")
    model.config.answer_prefix_ids = tokenizer.encode("The answer is:")
    model.markers.weight.data.normal_(std=0.1)
    return model, tokenizer


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("family", [*FAMILIES, "mistral"])
def test_batched_cached_generation_equals_each_question_alone_without_a_cache(family, side):
    model, tokenizer = prepared(family, **({"sliding_window": 6} if family == "mistral" else {}))
    batch = tokenizer(QUESTIONS, padding=True, padding_side=side, return_tensors="pt")
    batch["input_ids"][batch["attention_mask"] == 0] = 77
    output = model.generate_latent(**batch, **DETAILS)
    for question, ids, latents in zip(QUESTIONS, output.sequences.tolist(), output.latents, strict=True):
        inputs, states, _ = reference.think(model, tokenizer.encode(question), 3)
        expected = reference.greedy(model.backbone, [*inputs, model.markers.weight[1:]], ids[:4], 0, 9)
        assert ids[:4] == model.config.answer_prefix_ids and ids[: len(expected)] == expected
        assert_close(latents, torch.cat(states), rtol=1e-4, atol=1e-4)
    assert torch.equal(model.generate_latent(**batch, max_new_tokens=9), output.sequences)


@pytest.mark.parametrize(("count", "expected"), [(6, [5, 1, 1, 1, 1, 1, 6, 1]), (1, [5, 6, 1]), (0, [10, 1])])
def test_the_loop_is_short_and_makes_logits_only_for_text(count, expected):
    (model, tokenizer), passes, logits = prepared(), [], []
    model.backbone.transformer.h[0].register_forward_pre_hook(lambda _, args: passes.append(args[0].shape[1]))
    model.backbone.lm_head.register_forward_pre_hook(lambda _, args: logits.append(args[0].shape[1]))
    batch = tokenizer(["1+1?"], return_tensors="pt")
    output = model.generate_latent(**batch, num_latents=count, max_new_tokens=6, return_dict_in_generate=True)
    assert passes == expected and logits == [1, 1] and output.latents.shape == (1, count, 32)


def test_a_long_question_does_not_make_short_ones_compute_its_padding():
    (model, tokenizer), passes = prepared(), []
    model.backbone.transformer.h[0].register_forward_pre_hook(lambda _, args: passes.append(tuple(args[0].shape[:2])))
    model.generate_latent(**tokenizer(QUESTIONS, padding=True, return_tensors="pt"), max_new_tokens=5)
    longest, middle = (len(tokenizer.encode(question)) + 1 for question in QUESTIONS[1:])
    assert passes[:3] == [(1, longest), (2, middle), (3, 1)]


def test_the_prefill_skips_the_final_mlp_without_disturbing_another_thread():
    model, ids, widths, seen = make_model("llama"), torch.tensor([[1, 2, 3, 4]]), [], []
    first, last = model.backbone.model.layers

    def meanwhile(*_):
        hook.remove()
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(model, ids).result().logits)

    hook = first.register_forward_pre_hook(meanwhile)
    last.mlp.up_proj.register_forward_pre_hook(lambda _, args: widths.append(args[0].shape[1]))
    model.generate_latent(ids, max_new_tokens=1)
    assert widths[:2] == [4, 1]
    assert torch.equal(seen[0], model(ids).logits)


def test_sampling_beams_and_generation_configs():
    model, tokenizer = prepared()
    batch = tokenizer(QUESTIONS, padding=True, return_tensors="pt")
    greedy = model.generate_latent(**batch, **DETAILS)
    narrow = model.generate_latent(**batch, **DETAILS, do_sample=True, top_k=1, num_return_sequences=2)
    assert torch.equal(narrow.sequences, greedy.sequences.repeat_interleave(2, dim=0))
    assert_close(narrow.latents, greedy.latents.repeat_interleave(2, dim=0))
    config = GenerationConfig(do_sample=True, num_return_sequences=4, max_new_tokens=9)
    assert len(model.generate_latent(**batch, generation_config=config).unique(dim=0)) > 3
    assert config.max_new_tokens == 9
    assert_close(model.generate_latent(**batch, **DETAILS, num_beams=3).latents, greedy.latents)
    assert model.generate_latent(**batch, max_new_tokens=2).shape == (3, 2)
    penalised = {"repetition_penalty": 5.0, "max_new_tokens": 12}
    assert (
        answer(model, tokenizer, QUESTIONS, **penalised)[0] == answer(model, tokenizer, QUESTIONS[:1], **penalised)[0]
    )


def test_neither_dropout_nor_a_chat_models_sampling_defaults_apply():
    backbone = make_backbone(resid_pdrop=0.5)
    backbone.generation_config.do_sample = True
    model, tokenizer = LatentCoTForCausalLM.from_backbone(backbone).train(), make_tokenizer(pad_token="<eos>")
    assert answer(model, tokenizer, QUESTIONS) == answer(model, tokenizer, QUESTIONS)
    assert model.generation_config.do_sample and all(module.training for module in model.modules())


def test_a_streamer_gets_the_whole_answer(trained, capsys):
    model = load_model(trained)
    streamer = TextStreamer(model.tokenizer, skip_prompt=True, skip_special_tokens=True)
    answer(model, model.tokenizer, [SUMS[1]["question"]], streamer=streamer)
    assert capsys.readouterr().out.strip() == "The answer is: 17"


def test_latents_can_be_replaced():
    model, tokenizer = prepared()
    batch = tokenizer(QUESTIONS, padding=True, return_tensors="pt")
    plain = model.generate_latent(**batch, **DETAILS).latents
    edited = model.generate_latent(**batch, **DETAILS, edit_latent=lambda step, z: z * (step != 1)).latents
    assert torch.equal(plain[:, 0], edited[:, 0]) and not torch.allclose(plain[:, 1], edited[:, 1], atol=0.1)
    assert not torch.allclose(plain[0], plain[2], atol=0.1)


def test_forward_and_generate_are_the_backbones_own():
    backbone, model, ids = make_backbone(), make_model(), torch.tensor([[5, 6, 7, 8]])
    assert_close(model(ids, labels=ids).loss, backbone(ids, labels=ids).loss)
    assert_close(model(ids).logits[:, :2], model(ids[:, :2]).logits)
    assert torch.equal(model.generate(ids, max_new_tokens=5), backbone.generate(ids, max_new_tokens=5))


def test_an_answer_stops_at_the_backbones_last_position():
    assert make_model().generate_latent(torch.ones(1, 245, dtype=torch.long), min_new_tokens=7).shape == (1, 7)


@pytest.mark.parametrize(
    ("ids", "options", "message"),
    [
        ([[1, 2]], {}, "return_tensors"),
        (torch.ones(1, 0).long(), {}, "is empty"),
        (torch.ones(1, 255).long(), {}, "no room"),
        (torch.ones(1, 2).long(), {"num_latents": -1}, "0 or more"),
        (torch.ones(1, 2).long(), {"max_length": 9}, "max_new_tokens"),
        (torch.ones(1, 2).long(), {"max_new_tokns": 9}, "max_new_tokns"),
    ],
)
def test_bad_arguments_are_named(ids, options, message):
    with pytest.raises(ValueError, match=message):
        make_model().generate_latent(ids, **options)


@pytest.mark.parametrize("beams", [1, 3])
def test_a_long_answer_outgrows_the_caches_room_and_equals_that_of_the_exported_code(beams):
    model, ids = make_model("llama"), torch.arange(1, 11).view(2, 5)
    options = {"min_new_tokens": 80, "max_new_tokens": 80, "num_beams": beams}
    exported = model.to_portable(model.state_dict()).eval()
    exported.backbone.model.rotary_emb = model.backbone.model.rotary_emb
    assert torch.equal(model.generate_latent(ids, **options), exported.generate_latent(ids, **options))
