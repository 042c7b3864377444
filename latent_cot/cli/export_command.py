"""`latent-cot export`."""

from collections.abc import Sequence
from pathlib import Path

from ..errors import LatentCoTError
from .options import CommandParser


def free_folder(name: str) -> Path:
    """A folder that holds no model yet."""
    from ..training.storage import holds_model

    if holds_model(Path(name)):
        raise LatentCoTError(f"{name} holds a model already. Choose a new --output_dir.")
    return Path(name)


def run(argv: Sequence[str]) -> None:
    parser = CommandParser("export")
    parser.add_argument("checkpoint", help="A checkpoint-N folder, or a run's folder for its last checkpoint.")
    parser.add_argument("--output_dir", required=True, help="Gets the model.")
    parser.add_argument("--backbone", help="Where a LoRA checkpoint's base model is, if it has moved.")
    options = parser.read(argv)

    from ..training import load_model
    from ..training.exporting import export

    folder = free_folder(options.output_dir)
    export(load_model(options.checkpoint, backbone=options.backbone), folder)
    print(f"The model is in {folder}.")
