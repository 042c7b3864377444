import json
import os
import resource
import shutil
import signal
import sys
from contextlib import contextmanager

import pytest
import torch
from safetensors.torch import load_file
from transformers import TrainerCallback

from latent_cot import LatentCoTError, load_model
from tests.helpers import assert_close, lora, make_trainer, run, save_backbone

SAVING = {"save_strategy": "steps", "save_steps": 2, "max_steps": 4, "per_device_train_batch_size": 2}


class At(TrainerCallback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_step_begin(self, args, state, control, model, **kwargs):
        if state.global_step == self.step:
            self.action(model)


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != "run.json"]
    return {path: path.read_bytes() for path in files}


@contextmanager
def files_limited_to(size):
    """The kernel refuses longer writes, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_lora_checkpoint_holds_what_trains_and_finds_its_backbone(tmp_path):
    source = save_backbone(tmp_path / "backbone", "llama")
    trainer = make_trainer(tmp_path / "run", str(source), peft_config=lora(), **SAVING)
    trainer.train()
    trainer.save_model()
    stored = load_file(checkpoint := tmp_path / "run/checkpoint-4/trained.safetensors")
    assert {"heads.prototype.prototypes", "heads.prototype.norm.running_var", "student.markers.weight"} <= stored.keys()
    assert all(value.numel() <= 8 for name, value in stored.items() if "backbone" in name and "lora_" not in name)
    assert not (tmp_path / "run/frozen.safetensors").exists()

    shutil.move(source, tmp_path / "moved")
    with pytest.raises(LatentCoTError, match="pass --backbone"):
        load_model(checkpoint.parent)
    with pytest.raises(LatentCoTError, match="other frozen weights"):
        load_model(checkpoint.parent, backbone=save_backbone(tmp_path / "other", "llama", seed=1))
    with pytest.raises(LatentCoTError, match="other frozen weights"):
        make_trainer(tmp_path / "run", str(tmp_path / "other"), peft_config=lora(), **SAVING).train(True)
    restored = load_model(checkpoint.parent, backbone=tmp_path / "moved")
    assert_close(restored.state_dict(), load_model(tmp_path / "run").state_dict())


KILLS = int(os.environ.get("KILLS", 4))


def test_kill_9_at_random_moments_and_sigterm_lose_nothing(backbone_dir, sums_file, tmp_path):
    flags = f"--model_name_or_path {backbone_dir} --dataset_name {sums_file} --use_peft --lora_r 4 --num_latents 2"
    flags += f" --max_steps {2 * KILLS + 16} --save_steps 1 --save_total_limit 2"
    flags += " --per_device_train_batch_size 3 --disable_tqdm true"
    # The attempts are forks, which CUDA does not allow.
    flags += " --use_cpu"
    output = run(
        sys.executable, "-m", "tests.storage.kills", tmp_path, KILLS, *flags.split(), timeout=30 * KILLS
    ).stdout
    kills = json.loads(output.splitlines()[-1])
    assert [kill["status"] for kill in kills] == [-9] * KILLS + [143] and any(kill["saving"] for kill in kills)
    assert [kill["step"] for kill in kills] == sorted(kill["step"] for kill in kills)
    assert_close(*(load_file(tmp_path / name / "model.safetensors") for name in ("killed", "unbroken")), rtol=0, atol=0)


def test_sigterm_saves_the_step_that_it_arrives_in(tmp_path):
    terminate, handler = At(2, lambda _: os.kill(os.getpid(), signal.SIGTERM)), signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        make_trainer(tmp_path, max_steps=9, extra={"callbacks": [terminate]}).train()
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-3"]
    assert signal.getsignal(signal.SIGTERM) == handler


@pytest.mark.parametrize("limit", [30_000, 800_000], ids=["weights", "optimiser"])
def test_a_full_disk_leaves_the_last_checkpoint_and_export(tmp_path, limit):
    trainer = make_trainer(tmp_path, **SAVING, save_total_limit=1)
    trainer.train()
    trainer.save_model()
    before, longer = contents(tmp_path), make_trainer(tmp_path, **SAVING | {"max_steps": 6}, save_total_limit=1)
    with files_limited_to(limit), pytest.raises(LatentCoTError, match="Is the disk full"):
        longer.train(resume_from_checkpoint=True)
    with files_limited_to(30_000), pytest.raises(LatentCoTError, match="Is the disk full"):
        longer.save_model()
    assert contents(tmp_path) == before
    assert make_trainer(tmp_path, **SAVING | {"max_steps": 6}).train(resume_from_checkpoint=True).global_step == 6


@pytest.mark.parametrize("logging_steps", [1, 1000])
def test_a_non_finite_loss_stops_before_it_is_saved(tmp_path, logging_steps):
    poison = At(2, lambda model: model.markers.weight.data.fill_(torch.nan))
    trainer = make_trainer(tmp_path, **SAVING, logging_steps=logging_steps, extra={"callbacks": [poison]})
    with pytest.raises(LatentCoTError, match="not finite.*checkpoint-2 is intact"):
        trainer.train()
    with pytest.raises(LatentCoTError, match="not finite"):
        trainer.save_model()
    assert all(value.isfinite().all() for value in load_model(tmp_path).parameters())


def test_another_run_a_damaged_checkpoint_and_a_newer_format_are_refused(tmp_path):
    make_trainer(tmp_path, **SAVING).train()
    with pytest.raises(LatentCoTError, match="holds another run"):
        make_trainer(tmp_path, **SAVING).train()
    with pytest.raises(LatentCoTError, match="its effective batch size is 2, not 4"):
        make_trainer(tmp_path, **SAVING, gradient_accumulation_steps=2).train(True)
    with pytest.raises(LatentCoTError, match="does not fit this model"):
        make_trainer(tmp_path, **SAVING, num_prototypes=5).train(True)
    (tmp_path / "checkpoint-4/trained.safetensors").write_bytes(b"cut")
    with pytest.raises(LatentCoTError, match="not a whole training checkpoint"):
        make_trainer(tmp_path, **SAVING).train(True)
    (tmp_path / "checkpoint-2/checkpoint.json").write_text('{"format_version": 2}')
    with pytest.raises(LatentCoTError, match="Upgrade"):
        load_model(tmp_path / "checkpoint-2")
    make_trainer(tmp_path, **SAVING | {"max_steps": 1}, overwrite_output_dir=True).train()
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-1"]
