"""Inference with a static cache and under `torch.compile`, and what finished rows cost."""

import pytest
import torch
from transformers import CompileConfig, DynamicCache, EosTokenCriteria, StoppingCriteriaList

from tests.benchmarks.launches import Operators
from tests.helpers import RAGGED, SMALL, assert_close, make_model, make_tokenizer, make_trainer

DETAILS = {"max_new_tokens": 5, "return_dict_in_generate": True}


def batch_of(start=0, stop=None):
    return make_tokenizer(pad_token="<eos>")(
        [row["question"] for row in RAGGED[start:stop]], padding=True, return_tensors="pt"
    )


@pytest.mark.parametrize(
    "options", [{}, {"num_beams": 2}, {"num_latents": 0}, {"latent_noise": 1, "num_return_sequences": 2}]
)
@pytest.mark.parametrize("family", ["gpt2", "qwen3", "mistral"])
def test_a_static_cache_gives_what_a_dynamic_one_gives(family, options):
    model, outputs = make_model(family, **{"sliding_window": 5} if family == "mistral" else {}), []
    for cache in ("static", "dynamic"):
        torch.manual_seed(0)
        outputs.append(model.generate_latent(**batch_of(), **DETAILS, **options, cache_implementation=cache))
    assert_close(*map(dict, outputs), rtol=1e-4, atol=1e-4)


def test_so_it_does_where_rows_stop_on_their_own_and_through_generate(tmp_path):
    model = make_trainer(tmp_path, None, "colar", **SMALL["colar"]).model.student.eval()
    first = model.generate_latent(**batch_of(), **DETAILS).latents[0, 2]
    model.config.stop_token_id, outputs, kinds = int(model.get_output_embeddings()(first).argmax()), [], set()
    model.backbone.register_forward_hook(lambda _, __, output: kinds.add(output.past_key_values.is_compileable))
    for model.generation_config.cache_implementation in ("static", None):
        outputs.append(model.generate(**batch_of(), use_latents=True, max_new_tokens=5))
    assert torch.equal(*outputs) and kinds == {True, False}


def test_a_static_latent_step_reads_nothing_back():
    model, reads = make_model(), []
    for count in (2, 6):
        with Operators() as operators:
            model.generate_latent(**batch_of(), num_latents=count, max_new_tokens=1, cache_implementation="static")
        reads.append(operators.reads)
    assert reads[0] == reads[1]


@pytest.mark.parametrize(
    ("family", "how"), [("gpt2", "forward"), ("mistral", "compile"), ("qwen3", "backbone"), ("llama", "config")]
)
def test_each_way_to_compile_gives_a_few_whole_graphs_that_later_questions_share(family, how):
    model, graphs = make_model(family, **{"sliding_window": 5} if family == "mistral" else {}), []
    batches, options = [batch_of(0, 2), batch_of(1, 3), batch_of(2, 4)], DETAILS | {"min_new_tokens": 5}
    expected = [model.generate_latent(**batch, **options) for batch in batches]
    torch._dynamo.reset()
    settings = {"backend": lambda graph, _: graphs.append(graph) or graph.forward, "fullgraph": True, "dynamic": False}
    if how == "forward":
        model.forward = torch.compile(model.forward, **settings)
    elif how == "config":
        options["compile_config"] = CompileConfig(**settings, mode=None)
    else:
        (model if how == "compile" else model.backbone).compile(**settings)
    for batch, wanted in zip(batches, expected, strict=True):
        assert_close(dict(model.generate_latent(**batch, **options)), dict(wanted), rtol=1e-4, atol=1e-4)
        # The latent step, the pass that starts the answer, and a token's.
        assert len(graphs) == 3


def test_a_compiled_model_in_training_answers_without_dropout():
    model = make_model(resid_pdrop=0.5)
    expected = model.generate_latent(**batch_of(), **DETAILS)
    model.forward = torch.compile(model.forward, backend="eager")
    assert_close(dict(model.train().generate_latent(**batch_of(), **DETAILS)), dict(expected), rtol=1e-4, atol=1e-4)


def test_a_cache_that_cannot_be_honoured_is_named():
    with pytest.warns(UserWarning, match="do not use cache_implementation='offloaded'"):
        make_model().generate_latent(**batch_of(), max_new_tokens=1, cache_implementation="offloaded")
    with pytest.raises(ValueError, match="makes its own cache"):
        make_model().generate_latent(**batch_of(), past_key_values=DynamicCache())


@pytest.mark.parametrize("options", [{}, {"do_sample": True, "num_return_sequences": 2}])
@pytest.mark.parametrize("family", ["gpt2", "mistral"])
def test_a_finished_row_is_not_computed_and_the_others_do_not_notice(family, options):
    model, computed, outputs = make_model(family, **{"sliding_window": 5} if family == "mistral" else {}), [], []
    options = options | {"max_new_tokens": 12, "eos_token_id": list(range(0, 320, 4)), "return_dict_in_generate": True}
    model.backbone.register_forward_hook(lambda _, __, output: computed.append(len(output.logits)))
    for scores in (True, False):
        torch.manual_seed(0), computed.clear()
        outputs.append(model.generate_latent(**batch_of(), **options, output_scores=scores).sequences)
    lengths = ((outputs[0] % 4 == 0).cumsum(dim=1) == 0).sum(dim=1).add(1).clamp(max=12)
    assert torch.equal(*outputs) and sum(computed) == lengths.sum() < outputs[0].numel()


def test_a_row_that_the_callers_own_criterion_lets_go_on_is_still_computed():
    model, options = make_model("llama"), {"max_new_tokens": 6, "pad_token_id": 0}
    expected = model.generate_latent(**batch_of(), **options, eos_token_id=319)
    criteria = StoppingCriteriaList([EosTokenCriteria(319)])
    actual = model.generate_latent(
        **batch_of(), **options, eos_token_id=int(expected[0, 0]), stopping_criteria=criteria
    )
    assert torch.equal(actual, expected)
