"""Writes the student to a folder, and publishes it."""

import logging
import shutil
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi

from ..errors import LatentCoTError, first_line
from ..files import flush
from ..model import LatentCoTForCausalLM
from ..model.card import model_card
from . import storage
from .checkpoints import CheckpointingTrainer

logger = logging.getLogger(__name__)


def export(model: LatentCoTForCausalLM, folder: Path, repo: str | None = None, writes: bool = True) -> list[str]:
    """Write a student and its card, and return the files' names. An earlier export stays whole until this one is.

    Under ZeRO-3 every rank calls this, and one `writes`.
    """
    staging = folder / ".export"
    if not writes:
        model.save_pretrained(staging, is_main_process=False)
        return []
    with storage.writing(staging):
        shutil.rmtree(staging, ignore_errors=True)
        model.save_pretrained(staging)
        (staging / "README.md").write_text(model_card(model.config, repo or folder.as_posix()), encoding="utf-8")
        flush(staging)
        # Weights last: a folder counts as an export once they are there.
        files = sorted(staging.iterdir(), key=lambda path: path.suffix == ".safetensors")
        for path in files:
            if path.is_dir():
                shutil.rmtree(folder / path.name, ignore_errors=True)
            path.replace(folder / path.name)
        staging.rmdir()
    return [path.name for path in files]


@contextmanager
def hub_errors(repo: str, consolation: str) -> Iterator[None]:
    """Say in one line why the Hub refused."""
    try:
        yield
    except Exception as error:  # The client and its HTTP library each raise their own kinds.
        status = getattr(getattr(error, "response", None), "status_code", None)
        cure = "Log in with `hf auth login`, using a token that may write." if status in (401, 403) else "Try again."
        raise LatentCoTError(f"Could not push to {repo} ({first_line(error)}). {cure} {consolation}") from error


class ExportingTrainer(CheckpointingTrainer):
    """The part of [`LatentCoTTrainer`] that exports. Only the student ever leaves the machine."""

    hub_model_id: str | None
    _upload: Future[Any] | None = None

    def update_record(self) -> None:
        """Bring the model's `training_record` up to date."""
        raise NotImplementedError

    def _export(self, folder: Path) -> list[str]:
        self.check_finite()
        self.update_record()
        files = export(self.model.student, folder, self.hub_model_id, self.args.should_save)
        self.accelerator.wait_for_everyone()
        return files

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Export the merged backbone, projector, markers, tokenizer, code and card. Every rank calls this."""
        folder = Path(output_dir or self.args.output_dir)
        files = self._export(folder)
        if self.args.push_to_hub and not _internal_call and self.is_world_process_zero():
            self._publish(folder, files, "Model save")

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        """Write `README.md` in the output folder. `save_model` does this too."""
        self.update_record()
        if self.is_world_process_zero():
            card = model_card(self.model.config, self.hub_model_id or self.args.output_dir)
            Path(self.args.output_dir, "README.md").write_text(card, encoding="utf-8")

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        """Create the repository. With `push_to_hub` this runs before training, so a refusal costs nothing."""
        with hub_errors(self.args.hub_model_id or "the Hub", "Nothing local was touched."):
            super().init_hf_repo(token, private)

    def _publish(self, folder: Path, files: list[str], message: str | None, **options: Any) -> Any:
        self.finish_upload()
        assert self.hub_model_id is not None
        options = {"token": self.args.hub_token, "revision": self.args.hub_revision} | options
        patterns = [*files, *(f"{name}/*" for name in files)]
        with hub_errors(self.hub_model_id, f"The export is safe in {folder}."):
            return HfApi().upload_folder(
                repo_id=self.hub_model_id,
                folder_path=folder,
                allow_patterns=patterns,
                commit_message=message,
                **options,
            )

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
    ) -> Any:
        """Export to `output_dir`, then upload that export and nothing else. Every rank calls this."""
        folder = Path(self.args.output_dir)
        files = self._export(folder)
        if not self.is_world_process_zero():
            return None
        if self.hub_model_id is None:
            with hub_errors(self.args.hub_model_id or "the Hub", f"The export is safe in {folder}."):
                super().init_hf_repo(token, private)
            self.create_model_card()
        options = {name: value for name, value in {"token": token, "revision": revision}.items() if value}
        return self._publish(folder, files, commit_message, run_as_future=not blocking, **options)

    def after_checkpoint(self) -> None:
        """Publish the student in the background. A failure is reported, and training goes on."""
        if not self.args.push_to_hub or self.args.hub_strategy == "end":
            return
        self.finish_upload()
        folder = Path(self.args.output_dir, ".upload")
        files = self._export(folder)
        if self.is_world_process_zero():
            message = f"Training in progress, step {self.state.global_step}"
            self._upload = self._publish(folder, files, message, run_as_future=True)

    def finish_upload(self) -> None:
        """Wait for the background upload, if there is one."""
        upload, self._upload = self._upload, None
        if upload is not None:
            if error := upload.exception():
                logger.warning(f"A push during training failed ({first_line(error)}). Checkpoints are not affected.")
            shutil.rmtree(Path(self.args.output_dir, ".upload"), ignore_errors=True)
