"""Checkpoints that are whole or absent, and hold only what training changes.

`Trainer` has no public hook for these, so this file overrides its private `_save_checkpoint`, `_load_from_checkpoint`
and `_load_best_model`. No other file of the trainer does; `tests/training/test_checkpoints.py` covers each.
"""

import logging
import shutil
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from transformers import Trainer
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_callback import ExportableState
from transformers.trainer_utils import rotate_checkpoints

from ..errors import LatentCoTError
from ..files import flush, write_json
from . import storage

logger = logging.getLogger(__name__)


class CheckpointingTrainer(Trainer):
    """The part of [`LatentCoTTrainer`] that saves and resumes."""

    frozen_sample: dict[str, torch.Tensor]
    _saved_step: int | None = None

    def run_identity(self) -> dict[str, Any]:
        """What must be the same for a checkpoint to continue this run."""
        raise NotImplementedError

    def after_checkpoint(self) -> None:
        """Called on every rank once a checkpoint is in place."""

    def check_finite(self) -> None:
        """Stop before weights that have diverged are saved. Every rank calls this."""
        tensors = [getattr(tensor, "ds_tensor", tensor).detach() for tensor in self.model.trained_tensors().values()]
        broken = torch.stack([(~tensor.isfinite()).any().to(self.args.device) for tensor in tensors]).sum()
        if self.accelerator.reduce(broken, "sum"):
            raise self.diverged()

    def diverged(self) -> LatentCoTError:
        """The error for a loss or weights that are no longer finite."""
        kept = storage.checkpoints_in(Path(self.args.output_dir))
        return LatentCoTError(
            f"The loss or the weights are not finite by step {self.state.global_step}, so training stopped without "
            f"saving them. {f'{kept[-1]} is intact. ' if kept else ''}Lower learning_rate, or train in bf16 or float32."
        )

    def find_checkpoint(self, resume: Any, folder_was_occupied: bool) -> str | None:
        """The checkpoint to start from, if any. Refuses to mix this run with another."""
        folder = Path(self.args.output_dir)
        resume = {"true": True, "false": False, "none": None}.get(str(resume).lower(), resume)
        kept = storage.checkpoints_in(folder)
        if resume is True and not kept and not storage.holds_model(folder):
            if not storage.holds_run(folder):
                logger.warning(f"{folder} holds no checkpoint, so training starts from the beginning.")
            return None
        checkpoint = (kept[-1] if kept else None) if resume is True else Path(resume) if resume else None
        foreign = checkpoint is None or checkpoint.resolve().parent != folder.resolve()
        if foreign and folder_was_occupied:
            if not self.args.overwrite_output_dir:
                raise storage.occupied(folder)
            self.accelerator.wait_for_everyone()
            for path in [*kept, *folder.glob(storage.STAGES_FOLDER)] if self.args.should_save else []:
                shutil.rmtree(path)
            self.accelerator.wait_for_everyone()
        if checkpoint is None:
            return None
        about, _ = storage.read_checkpoint(checkpoint)
        if about["save_only_model"]:
            raise LatentCoTError(f"{checkpoint} was saved with save_only_model, so it can only be exported.")
        self.check_identity(checkpoint, about["identity"])
        return str(checkpoint)

    def check_identity(self, path: Path, identity: dict[str, Any]) -> None:
        """Refuse what a run with another `run_identity` has stored."""
        for name, value in self.run_identity().items():
            position_only = name in ("training data", "effective batch size") and self.args.ignore_data_skip
            if identity.get(name, value) != value and not position_only:
                raise LatentCoTError(
                    f"{path} belongs to another run: its {name} is {identity[name]}, not {value}. Use the settings "
                    "that it started with, or a new output_dir."
                )

    def _backbone_source(self) -> str | None:
        """Where the frozen weights can be loaded from again, if anywhere."""
        source = self.model.student.name_or_path
        if not source or not self.frozen_sample:
            return None
        return str(Path(source).resolve()) if Path(source).is_dir() else source

    def _save_weights(self, staging: Path) -> None:
        student, saves = self.model.student, self.args.should_save
        if self.frozen_sample and self._backbone_source() is None and self._saved_step is None:
            frozen = storage.collect(storage.frozen_tensors(self.model), saves)
            if saves:
                save_file(frozen, staging / storage.FROZEN_FILE)
                (staging / storage.FROZEN_FILE).replace(staging.parent / storage.FROZEN_FILE)
        trained = storage.collect(self.model.trained_tensors(), saves)
        if not saves:
            return
        save_file(trained | self.frozen_sample, staging / storage.TRAINED_FILE)
        for part in (student.config, student.generation_config, self.processing_class):
            part.save_pretrained(staging)
        adapters = next(iter(getattr(student.backbone, "peft_config", {}).values()), None)
        about = {
            "format_version": storage.CHECKPOINT_VERSION,
            "identity": self.run_identity(),
            "backbone": self._backbone_source(),
            "dtype": str(student.dtype).removeprefix("torch."),
            "peft_config": adapters and {k: sorted(v) if type(v) is set else v for k, v in adapters.to_dict().items()},
            "save_only_model": self.args.save_only_model,
            "step": self.state.global_step,
            "settings": self.args.to_dict(),
        }
        write_json(staging / storage.CHECKPOINT_FILE, about)

    def _save_state(self, folder: Path, final: Path) -> None:
        best = final.with_name(f"checkpoint-{self.state.best_global_step}")
        if best == final or best.exists():
            self.state.best_model_checkpoint = str(best)
        stateful = [cb for cb in [*self.callback_handler.callbacks, self.control] if isinstance(cb, ExportableState)]
        for name in {type(callback).__name__ for callback in stateful}:
            states = [callback.state() for callback in stateful if type(callback).__name__ == name]
            self.state.stateful_callbacks[name] = states if len(states) > 1 else states[0]
        if self.args.should_save:
            self.state.save_to_json(str(folder / ".state"))
            (folder / ".state").replace(folder / TRAINER_STATE_NAME)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        run = Path(self.args.output_dir)
        final, staging = run / f"checkpoint-{self.state.global_step}", run / ".checkpoint"
        if self._saved_step == self.state.global_step:
            # Asked for twice in one step: only an evaluation can have happened in between.
            return self._save_state(final, final)
        self.check_finite()
        self.model.average_statistics(self.accelerator)
        with storage.writing(staging):
            if self.args.should_save:
                shutil.rmtree(staging, ignore_errors=True)
                staging.mkdir(parents=True)
            self.accelerator.wait_for_everyone()
            self._save_weights(staging)
            if not self.args.save_only_model:
                self._save_optimizer_and_scheduler(str(staging))
                self._save_scaler(str(staging))
                self._save_rng_state(str(staging))
            self._save_state(staging, final)
            self.accelerator.wait_for_everyone()
            if self.args.should_save:
                flush(staging)
                if final.exists():
                    shutil.rmtree(run / ".replaced", ignore_errors=True)
                    final.rename(run / ".replaced")
                staging.rename(final)
                shutil.rmtree(run / ".replaced", ignore_errors=True)
                rotate_checkpoints(str(run), self.args.save_total_limit, self.state.best_model_checkpoint)
            self.accelerator.wait_for_everyone()
        self._saved_step = self.state.global_step
        self.after_checkpoint()

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        folder = Path(resume_from_checkpoint)
        storage.assign(folder, storage.read_checkpoint(folder)[1], self.model.trained_tensors())

    def _load_best_model(self) -> None:
        if self.is_deepspeed_enabled:
            super()._load_best_model()
        else:
            self._load_from_checkpoint(self.state.best_model_checkpoint)
