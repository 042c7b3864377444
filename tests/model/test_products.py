import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from transformers.pytorch_utils import Conv1D

from latent_cot.model.products import split_products
from latent_cot.portable.context import private_view
from tests.helpers import make_model

# Wide enough for the products to be split. 1,001 has no factor of two, as GPT-2's vocabulary has none.
WIDE = {"hidden_size": 512, "num_hidden_layers": 1, "vocab_size": 1001, "initializer_range": 0.02}


@pytest.fixture(autouse=True)
def threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def split(layer):
    split_products([view := private_view(layer)])
    return view


def operations(function):
    with torch.profiler.profile() as profile:
        result = function()
    return result, {event.key.removeprefix("aten::") for event in profile.key_averages()}


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(
    "build", [lambda: nn.Linear(512, 1001), lambda: nn.Linear(520, 640, bias=False), lambda: Conv1D(720, 516)]
)
@torch.no_grad()
def test_a_split_product_is_the_plain_one_for_any_number_of_rows(build, count):
    torch.manual_seed(0)
    torch.set_num_threads(count)
    layer = build()
    for parameter in layer.parameters():
        parameter.normal_(std=0.05)
    size = layer.nx if isinstance(layer, Conv1D) else layer.in_features
    for shape in [(), (1, 1), (2, 3), (0,), (5, 7), (200,)]:
        inputs = torch.randn(*shape, size)
        outputs, used = operations(partial(split(layer), inputs))
        assert bool(used & {"bmm", "baddbmm"}) == (0 < math.prod(shape) < 200)
        assert outputs.is_contiguous()
        assert_close(outputs, layer(inputs))


@pytest.mark.parametrize(("family", "shape"), [("gpt2", {}), ("llama", {"intermediate_size": 768})])
def test_generation_splits_its_products_and_gives_what_one_thread_gives(family, shape):
    model, ids = make_model(family, **WIDE, **shape), torch.arange(1, 11).view(2, 5)

    def generate():
        return model.generate_latent(ids, max_new_tokens=4, return_dict_in_generate=True, output_logits=True)

    split, used = operations(generate)
    torch.set_num_threads(1)
    plain, used_alone = operations(generate)
    assert "baddbmm" in used - used_alone
    assert_close(dict(split), dict(plain), atol=1e-4, rtol=1e-4)


def test_layers_are_left_as_they_were_even_after_an_error():
    model = make_model(**WIDE)
    head, calls = model.get_output_embeddings(), []
    head.forward = offloaded = lambda inputs: calls.append(inputs) or nn.Linear.forward(head, inputs)
    model.generate_latent(torch.tensor([[1, 2]]), max_new_tokens=1)
    with pytest.raises(ZeroDivisionError):
        model.generate_latent(torch.tensor([[1, 2]]), edit_latent=lambda *_: 1 / 0)
    assert len(calls) == 1
    assert [vars(layer)["forward"] for layer in model.modules() if "forward" in vars(layer)] == [offloaded]


def test_other_precisions_and_unsuitable_sizes_keep_the_plain_product():
    layers = [nn.Linear(512, 512).bfloat16(), nn.Linear(512, 512, device="meta"), nn.Linear(64, 64)]
    assert not any("forward" in vars(split(layer)) for layer in layers)
    with torch.no_grad():
        assert "addmm" in operations(partial(split(Conv1D(521, 1009)), torch.ones(1, 1009)))[1]
    with torch.autocast("cpu"):
        assert "forward" not in vars(split(nn.Linear(512, 512)))


@torch.no_grad()
def test_many_threads_do_not_cut_a_weight_into_slivers():
    torch.set_num_threads(16)
    assert "addmm" in operations(partial(split(nn.Linear(512, 512)), torch.ones(1, 512)))[1]
