from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from latent_cot import products
from tests.helpers import assert_same_gradients, gradients, lora, make_model, make_trainer, whole_batch

pytestmark = pytest.mark.skipif(not products.AVAILABLE, reason="needs oneDNN on x86")
# Wide enough for oneDNN.
WIDE = {"hidden_size": 512, "num_hidden_layers": 1, "vocab_size": 1001, "initializer_range": 0.02}
FAMILIES = [("gpt2", {}), ("llama", {"intermediate_size": 768})]


def with_and_without(function):
    """The results with oneDNN and with torch's default, having seen that each took its own way."""
    results = []
    for enabled in (True, False):
        with torch.backends.mkldnn.flags(enabled, allow_tf32=None), torch.profiler.profile() as profile:
            results.append(function())
        assert any("_linear_pointwise" in event.key for event in profile.key_averages()) == enabled
    return results


@pytest.mark.parametrize("shape", [(), (1, 1), (2, 3), (200,)])
@torch.no_grad()
def test_a_product_is_the_plain_one_for_any_rows_and_layout(shape):
    torch.manual_seed(0)
    inputs, bias = torch.randn(*shape, 1040)[..., ::2], torch.randn(1001)
    for weight in (torch.randn(1001, 520) / 20, (torch.randn(520, 1001) / 20).T):
        assert_close(*with_and_without(partial(products.linear, inputs, weight, bias)))
        assert products.linear(torch.empty(0, 520), weight).shape == (0, 1001)


@pytest.mark.parametrize(("family", "shape"), FAMILIES)
def test_generation_gives_the_same(family, shape):
    model, options = make_model(family, **WIDE, **shape), {"return_dict_in_generate": True, "output_logits": True}
    outputs = with_and_without(
        partial(model.generate_latent, torch.arange(1, 11).view(2, 5), max_new_tokens=4, **options)
    )
    assert_close(*map(dict, outputs), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("family", "shape"), FAMILIES)
def test_training_gives_the_same(tmp_path, family, shape):
    trainer = make_trainer(tmp_path, make_model(family, **WIDE, **shape), "codi", peft_config=lora(), use_cpu=True)

    def step():
        trainer.model.zero_grad()
        trainer.compute_loss(trainer.model, whole_batch(trainer)).backward()
        return gradients(trainer.model)

    assert_same_gradients(*with_and_without(step), 1e-4)


def test_layers_are_left_as_they_were_even_after_an_error():
    model = make_model(**WIDE)
    head, calls = model.get_output_embeddings(), []
    head.forward = offloaded = lambda inputs: calls.append(inputs) or nn.Linear.forward(head, inputs)
    model.generate_latent(torch.tensor([[1, 2]]), max_new_tokens=1)
    with pytest.raises(ZeroDivisionError):
        model.generate_latent(torch.tensor([[1, 2]]), edit_latent=lambda *_: 1 / 0)
    assert len(calls) == 1
    assert [vars(layer)["forward"] for layer in model.modules() if "forward" in vars(layer)] == [offloaded]


def test_other_precisions_small_weights_and_autograd_keep_the_plain_product():
    weight = torch.ones(512, 512, requires_grad=True)
    assert products.gains(weight) and products.linear(torch.ones(512), weight).requires_grad
    assert not any(map(products.gains, [weight.bfloat16(), weight.to("meta"), weight[:64]]))
    with torch.autocast("cpu"):
        assert not products.gains(weight)
