"""After any sequence of events, a folder stands for the latest run and its newest whole weights."""

import json
import os
import random
from pathlib import Path

import pytest
import torch
from transformers import TrainerCallback

from latent_cot import LatentCoTError, load_model
from latent_cot.storage import Run
from tests.helpers import SMALL, SUMS, assert_close, lora, make_tokenizer, make_trainer

SAVING = {"save_strategy": "steps", "save_steps": 1, "per_device_train_batch_size": 2, "num_latents": 1}


class Interrupted(BaseException):
    pass


class Script(TrainerCallback):
    """Stops after a number of steps, and remembers the markers at each checkpoint."""

    steps, saved = 0, {}

    def on_step_end(self, args, state, control, **kwargs):
        self.steps -= 1
        control.should_training_stop |= self.steps <= 0

    def on_save(self, args, state, control, model, **kwargs):
        self.saved[state.global_step] = model.markers.weight.detach().cpu().clone()


@pytest.mark.parametrize("seed", range(4))
def test_random_sequences_of_events(tmp_path, seed):
    draw, script, limit = random.Random(seed), Script(), [None, 1, 2][seed % 3]
    trainer, newest, script.saved = None, None, {}

    def new_trainer(**settings):
        options = SAVING | {
            "max_steps": 99,
            "save_total_limit": limit,
            "warmup_steps": 0,
            "extra": {"callbacks": [script]},
        }
        return make_trainer(tmp_path, peft_config=lora() if seed % 2 else None, **options | settings)

    def interrupt(*args, **kwargs):
        raise Interrupted

    for event in ["start", *draw.choices(["resume", "roll back", "overwrite", "again", "interrupt", "export"], k=9)]:
        script.steps, kept = draw.randint(1, 3), [path.name for path in Run(tmp_path).checkpoints()]
        if event == "export":
            trainer.model.markers.weight.data += 1
            trainer.save_model()
            newest = trainer.model.markers.weight.detach().cpu().clone()
        elif event == "interrupt":
            trainer = new_trainer()
            trainer._save_rng_state = interrupt
            with pytest.raises(Interrupted):
                trainer.train(True)
            del trainer._save_rng_state
        else:
            if event != "again":
                trainer = new_trainer(overwrite_output_dir=event == "overwrite", learning_rate=draw.uniform(0.01, 0.02))
            trainer.train({"resume": True, "roll back": kept and str(tmp_path / draw.choice(kept))}.get(event))
            newest = script.saved[trainer.state.global_step]
            assert Run(tmp_path).checkpoints()[-1].name == f"checkpoint-{trainer.state.global_step}"
        assert torch.equal(load_model(tmp_path).markers.weight, newest), event
        assert len(checkpoints := Run(tmp_path).checkpoints()) <= (limit or 99)
        for path in checkpoints:
            assert torch.equal(load_model(path).markers.weight, script.saved[int(path.name.split("-")[1])]), event
        assert len(list(tmp_path.glob("superseded-*"))) <= 1 and not (tmp_path / ".overwritten").exists()


@pytest.mark.parametrize("seed", range(40))
def test_a_crash_at_any_rename_leaves_the_weights_of_before_or_after(tmp_path, monkeypatch, seed):
    """The folder alone, with a number standing for the weights."""
    draw, run, fuse, step = random.Random(seed), Run(tmp_path), [0], 0

    def failing(function):
        def call(*args, **kwargs):
            fuse[0] -= 1
            if fuse[0] == 0:
                raise Interrupted
            return function(*args, **kwargs)

        return call

    def weights():
        file = Run(tmp_path).newest() / "model.safetensors"
        return int(file.read_text()) if file.exists() else None

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, failing(getattr(os, name)))
    run.begin(None, None, {}, [])
    for number in range(25):
        event, before, fuse[0] = draw.choice(["save", "save", "export", "restart"]), weights(), draw.randint(1, 12)
        try:
            if event == "restart":
                run, start = Run(tmp_path), draw.choice([None, *run.checkpoints()])
                run.begin(run.starting_point(start, overwrite=True), start, {}, [])
                assert run.checkpoints()[-1:] == [start] * bool(start) and (start or weights() is None)
                step = int(start.name.split("-")[1]) if start else 0
            else:
                with run.new_export() if event == "export" else run.new_checkpoint(step := step + 1, 2) as staging:
                    (staging / "model.safetensors").write_text(str(number))
                assert weights() == number
        except Interrupted:
            assert event == "restart" or weights() in (before, number)
            fuse[0], run = 0, Run(tmp_path)
            run.begin(start := run.starting_point(True, overwrite=True), True, {}, [])
            step = int(start.name.split("-")[1]) if start else 0
        assert all((path / "model.safetensors").exists() for path in run.checkpoints())


def test_a_roll_back_keeps_what_it_displaces_and_can_be_undone(tmp_path):
    def start():
        return make_trainer(tmp_path, peft_config=lora(), max_steps=4, **SAVING)

    (first := start()).train()
    first.save_model()
    script = Script()
    (second := start()).add_callback(script)
    second.train(str(tmp_path / "checkpoint-1"))
    assert [path.name for path in Run(tmp_path).checkpoints()] == ["checkpoint-1", "checkpoint-2"]
    for source in ("superseded-1", "superseded-1/checkpoint-4"):
        assert torch.equal(load_model(tmp_path / source).markers.weight, first.model.markers.weight.cpu())
    with pytest.raises(LatentCoTError, match="holds another run"):
        first.train()


def test_a_run_may_overwrite_the_export_that_it_starts_from(tmp_path):
    make_trainer(tmp_path, extra={"processing_class": make_tokenizer(chat_template="{{ 1 }}")}).save_model()
    trainer = make_trainer(tmp_path, str(tmp_path), peft_config=lora(), overwrite_output_dir=True, **SAVING)
    trainer.train()
    trainer.save_model()
    assert not (tmp_path / "chat_template.jinja").exists()
    assert_close(*(load_model(tmp_path / name).state_dict() for name in ("", "checkpoint-3")))
    modes = {path.stat().st_mode & 0o777 for path in tmp_path.rglob("*") if path.is_file()}
    assert modes == {tmp_path.joinpath("run.json").stat().st_mode & 0o777}


def stopped(folder, method="pmps", peft_config=None, **settings):
    trainer = make_trainer(folder, None, method, SUMS, peft_config, **SAVING | {"max_steps": 4} | settings)
    trainer.add_callback(script := Script())
    script.steps = 2
    trainer.train()


@pytest.mark.parametrize(
    ("changed", "rates"),
    [
        ({"learning_rate": 1e-5}, [1e-3, 1e-3, 1e-5, 1e-5]),
        ({"lr_scheduler_type": "linear"}, [1e-3, 1e-3, 5e-4, 2.5e-4]),
        ({"alpha_max": 7.0, "logging_steps": 2}, [1e-3] * 3),
    ],
)
def test_a_changed_setting_is_applied_and_recorded(tmp_path, caplog, changed, rates):
    class Watch(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, optimizer, **kwargs):
            used.append(optimizer.param_groups[0]["lr"])

    usual, used = {"learning_rate": 1e-3, "lr_scheduler_type": "constant", "warmup_steps": 0, "logging_steps": 1}, []
    stopped(tmp_path, **usual)
    for _ in range(2):
        trainer = make_trainer(
            tmp_path, rows=SUMS, extra={"callbacks": [Watch()]}, max_steps=4, **SAVING | usual | changed
        )
        trainer.train(True)
    trainer.save_model()
    logged = [line["learning_rate"] for line in trainer.state.log_history if "learning_rate" in line]
    assert logged == pytest.approx(rates) and used == pytest.approx(rates[-2:])
    (change,) = json.loads(Path(tmp_path, "run.json").read_text())["changes"]
    assert (change["name"], change["after"], change["step"]) == (*next(iter(changed.items())), 2)
    assert f"| {change['name']}, until step 2 |" in Path(tmp_path, "README.md").read_text()
    assert f"{change['name']} was" in caplog.text


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("lora_alpha", {"peft_config": lora(lora_alpha=64)}),
        ("use_rslora", {"peft_config": lora(use_rslora=True)}),
        ("use_peft", {"peft_config": None}),
        ("weight_decay", {"weight_decay": 0.5}),
        ("adam_beta2", {"adam_beta2": 0.9}),
        ("optim", {"optim": "sgd"}),
        ("seed", {"seed": 1}),
        ("drop_last_step", {"drop_last_step": False}),
        ("use_chat_template", {"use_chat_template": True}),
    ],
)
def test_or_it_is_refused_by_name_and_the_folder_stays_as_it_was(tmp_path, name, changed):
    stopped(tmp_path, peft_config=lora())
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    extra = {"processing_class": make_tokenizer(chat_template="[{{ messages[0].content }}]")}
    trainer = make_trainer(
        tmp_path, rows=SUMS, extra=extra, **SAVING | {"max_steps": 4, "peft_config": lora()} | changed
    )
    with pytest.raises(LatentCoTError, match=f"its {name} is"):
        trainer.train(str(tmp_path / "checkpoint-1"))
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_a_second_train_starts_its_optimiser_anew(tmp_path):
    trainer = make_trainer(
        tmp_path, logging_steps=1, lr_scheduler_type="constant", **SMALL["coconut"], method="coconut"
    )
    trainer.train()
    trainer.args.learning_rate = 1e-5
    trainer.train()
    assert trainer.state.log_history[0]["learning_rate"] == 1e-5
