"""Writes the student to a folder, and checks what it wrote against the live model. Every export is made here."""

import logging
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import LatentCoTError
from ..folders import Run
from ..folders.export_files import MANIFEST, users_tokenizer_files, write_manifest
from ..portable import PortableModel
from ..portable.modeling_latent_cot import CARD, DOCUMENTS
from ..portable.prompts import encode_text
from ..portable.views import eval_view
from .generation_config import greedy
from .merging import merged_state_dict
from .weights import is_partitioned, is_quantised, isolated_init

if TYPE_CHECKING:
    from .modeling import LatentCoTForCausalLM

logger = logging.getLogger(__name__)

# How far the logits of two models that are the same may differ: in 32 bits, and where one computes in fewer.
EXACT_TOLERANCE = 0.02
ROUNDED_TOLERANCE = 0.25
PROBE = "A box holds 12 pens. How many are in 3 boxes?"


@torch.no_grad()
def _logits(model: PortableModel, tokens: list[int]) -> Tensor:
    ids = torch.tensor([tokens], device=model.device)
    logits = eval_view(model)(ids, torch.ones_like(ids), use_cache=False).logits.float().cpu()
    return logits - logits.mean(dim=-1, keepdim=True)


def _check(live: PortableModel, state: dict[str, Tensor], folder: Path, variant: str | None) -> None:
    """Load the export as a user would. Its tensors must be those that were meant, and compute what `live` does."""
    with isolated_init():
        loaded = PortableModel.from_pretrained(folder, dtype="auto", variant=variant)
    for name, value in loaded.state_dict().items():
        if name not in state or not torch.equal(value, state[name].to(value.dtype)):
            raise LatentCoTError(f"{name} did not survive saving and loading, so nothing was exported. Report this.")
    if is_partitioned(live):
        return
    tokenizer = live.tokenizer or live.stored_tokenizer
    tokens = encode_text(tokenizer, PROBE, special=True)[:16] if tokenizer else list(range(8))
    wanted = _logits(live, tokens)
    is_rounded = min(live.dtype.itemsize, loaded.dtype.itemsize) < 4 or any(map(is_quantised, live.modules()))
    gap = float((_logits(loaded, tokens) - wanted).norm() / wanted.norm())
    if gap > (ROUNDED_TOLERANCE if is_rounded else EXACT_TOLERANCE):
        logger.warning(
            f"The export's logits differ from the live model's by {gap:.0%}. Has a module been changed in a way that "
            "its weights and config do not show? Evaluate the export before you rely on it."
        )


def card_in(folder: Path) -> str:
    """The folder's `README.md`, if it has one."""
    return (folder / CARD).read_text(encoding="utf-8", errors="replace") if (folder / CARD).exists() else ""


def name_in_card(folder: Path) -> str:
    """What the card's snippet loads. An absolute path would tell the world about this machine."""
    return folder.resolve().name if folder.is_absolute() or ".." in folder.parts else folder.as_posix()


def export(
    model: "LatentCoTForCausalLM",
    run: Run,
    repo: str | None = None,
    dtype: str | None = None,
    metadata: dict[str, str | list[str]] | None = None,
    state_dict: dict[str, Tensor] | None = None,
    masters: bool = True,
    **kwargs: Any,
) -> list[str]:
    """Write a student, merged, with its card, and return the files' names. Every rank of `run` calls this.

    Args:
        model: The student.
        run: Its folder gets the export.
        repo: The Hub id by which the card loads the model.
        dtype: By default the model's own, or float32 where 16 bits would lose what was trained.
        metadata: For the card.
        state_dict: Merged weights to write in place of the model's own.
        masters: Whether to take DeepSpeed's float32 copies, which needs every rank under any ZeRO stage.
        kwargs: For transformers' `save_pretrained`, such as `max_shard_size`.
    """
    if run.path.is_file():
        raise LatentCoTError(f"{run.path} is a file. Give a folder to save the model in.")
    state = state_dict or merged_state_dict(model, getattr(torch, dtype) if dtype else None, run.writes, masters)
    with run.new_export() as staging:
        if not run.writes:
            return []
        plain = model.to_portable(state)
        plain.generation_config = greedy(plain.generation_config)
        # Only a trainer's tokenizer replaces one that the user has saved. That from beside the backbone does not.
        users_tokenizer = users_tokenizer_files(run.path) if plain.tokenizer is None else []
        for path in users_tokenizer:
            shutil.copyfile(path, staging / path.name)
        card = model.card(repo or name_in_card(run.path), card_in(run.path), **metadata or {})
        plain.documents[CARD] = card.encode()
        for name in plain.documents.keys() - {CARD}:
            if (run.path / name).exists():
                plain.documents[name] = (run.path / name).read_bytes()
        plain.save_pretrained(staging, **kwargs)
        _check(model, state, staging, kwargs.get("variant"))
        write_manifest(staging, [*DOCUMENTS, *(path.name for path in users_tokenizer)])
        return [path.name for path in staging.iterdir() if path.name != MANIFEST]
