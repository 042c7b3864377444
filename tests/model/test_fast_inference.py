from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from latent_cot.model.fast_inference import HAS_ONEDNN
from tests.helpers import make_model

pytestmark = pytest.mark.skipif(not HAS_ONEDNN, reason="needs oneDNN on x86")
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


@pytest.mark.parametrize(("family", "shape"), FAMILIES)
def test_generation_gives_the_same(family, shape):
    model, options = make_model(family, **WIDE, **shape), {"return_dict_in_generate": True, "output_logits": True}
    outputs = with_and_without(
        partial(model.generate_latent, torch.arange(1, 11).view(2, 5), max_new_tokens=4, **options)
    )
    assert_close(*map(dict, outputs), atol=1e-4, rtol=1e-4)


def test_layers_are_left_as_they_were_even_after_an_error():
    model = make_model(**WIDE)
    head, calls = model.get_output_embeddings(), []
    head.forward = offloaded = lambda inputs: calls.append(inputs) or nn.Linear.forward(head, inputs)
    model.generate_latent(torch.tensor([[1, 2]]), max_new_tokens=1)
    with pytest.raises(ZeroDivisionError):
        model.generate_latent(torch.tensor([[1, 2]]), edit_latent=lambda *_: 1 / 0)
    assert len(calls) == 1
    assert [vars(layer)["forward"] for layer in model.modules() if "forward" in vars(layer)] == [offloaded]
