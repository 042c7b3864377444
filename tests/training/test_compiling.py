"""`torch_compile` in training, with a backend that counts the graphs and then runs them through AOTAutograd."""

import random

import pytest
import torch

from tests.helpers import SMALL, assert_same_gradients, gradients, lora, make_model, make_trainer, on_device

draw = random.Random(0)
ROWS = [
    {"question": "x " * draw.randint(1, 60), "steps": ["1+1=2 " * draw.randint(1, 4)] * draw.randint(1, 4)}
    | {"answer": str(draw.randrange(10 ** draw.randint(1, 6)))}
    for _ in range(200)
]


@pytest.fixture
def graphs(monkeypatch):
    """Each graph that is compiled. A graph break is an error."""
    found, stock = [], torch.compile

    def backend(graph, inputs):
        found.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch._dynamo.reset()
    monkeypatch.setattr(
        torch, "compile", lambda f, **options: stock(f, **options | {"backend": backend, "fullgraph": True})
    )
    return found


@pytest.mark.parametrize(
    ("family", "method", "settings"),
    [
        ("gpt2", "pmps", {}),
        ("mistral", "pmps", {"num_iterations": 3, "activation_checkpointing": True}),
        ("qwen3", "coconut", {"first_stage": 2, "max_stage": 2, "latents_per_step": 1}),
    ],
)
def test_one_graph_serves_every_step_of_every_batch_and_gives_eagers_gradient(
    tmp_path, graphs, family, method, settings
):
    shape = {"sliding_window": 9} if family == "mistral" else {}
    options = {"torch_compile": True, "max_steps": 50 if family == "gpt2" else 6, "per_device_train_batch_size": 4}
    trainer = make_trainer(tmp_path, make_model(family, **shape), method, ROWS, lora(), **options | settings)
    trainer.train()
    results, rows = [], list(trainer.train_dataset)[:4]
    for _ in range(2):
        trainer.model.train().zero_grad()
        trainer.compute_loss(trainer.model, on_device(trainer.plan_batch(trainer.data_collator(rows), 0))).backward()
        results.append(gradients(trainer.model))
        trainer.model.compiled_step = None
    assert_same_gradients(*results, 1e-4)
    assert len(graphs) == 1 and not any(
        node.op == "placeholder" and "SymInt" in str(node.type) for node in graphs[0].graph.nodes
    )


def test_dropout_and_bfloat16_break_no_graph(tmp_path, graphs):
    model, settings = make_model(attn_pdrop=0.1, resid_pdrop=0.1).bfloat16(), {"torch_compile": True, "bf16": True}
    trainer = make_trainer(tmp_path, model, "pmps", ROWS, lora(lora_dropout=0.1), **settings)
    trainer.train(), trainer.evaluate(ROWS[:3])
    assert len(graphs) == 1


def test_a_method_without_a_latent_step_says_that_nothing_is_compiled(tmp_path, graphs, caplog):
    make_trainer(tmp_path, None, "colar", torch_compile=True, **SMALL["colar"]).train()
    assert not graphs and "torch_compile has no effect" in caplog.text
