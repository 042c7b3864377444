"""`latent-cot export`: turn a training checkpoint into a model that AutoModel loads."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..errors import LatentCoTError
from .options import DTYPES, CommandParser, boolean

if TYPE_CHECKING:
    from ..storage import Run


def free_folder(name: str) -> "Run":
    """The `Run` of a folder that holds no model yet."""
    from ..storage import Run

    folder = Run(name)
    if folder.holds_model():
        raise LatentCoTError(f"{name} holds a model already. Choose a new --output_dir.")
    return folder


def build_parser() -> CommandParser:
    """The command's arguments."""
    parser = CommandParser("export")
    parser.add_argument(
        "checkpoint", help="A checkpoint-N folder, an export, or a run's folder for its newest weights."
    )
    parser.add_argument("--output_dir", required=True, help="Gets the model.")
    parser.add_argument("--backbone", help="Where a LoRA checkpoint's base model is, if it has moved.")
    parser.add_argument("--dtype", choices=DTYPES, help="Default: the trained one, unless that loses a LoRA update.")
    parser.add_argument(
        "--use_latents",
        type=boolean,
        nargs="?",
        const=True,
        metavar="BOOL",
        help="Whether a plain generate() reasons in latents. Default: as the model has it.",
    )
    return parser


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    options = build_parser().read(argv)

    from ..storage import export, load_model

    folder = free_folder(options.output_dir)
    model = load_model(options.checkpoint, backbone=options.backbone, dtype=options.dtype)
    if options.use_latents is not None:
        model.generation_config.use_latents = options.use_latents
    export(model, folder, dtype=options.dtype)
    print(f"The model is in {folder.path}.")
