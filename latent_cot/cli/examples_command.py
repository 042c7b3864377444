"""`latent-cot examples`: copy the recipes, launch configs and scripts that the docs name."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from ..errors import LatentCoTError
from .options import CommandParser

PACKAGE = Path(__file__).parents[1]
# Where a wheel has them, and where a checkout does.
PLACES = (PACKAGE / "example_files", PACKAGE.parent / "examples")


def build_parser() -> CommandParser:
    """The command's arguments."""
    parser = CommandParser("examples", epilog="A file that is there already is kept as it is.")
    parser.add_argument(
        "--output_dir", type=Path, default="examples", help="Default: examples, where the launch configs expect them."
    )
    return parser


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    folder = build_parser().read(argv).output_dir
    source = next((place for place in PLACES if (place / "run_pmps.py").exists()), None)
    if source is None:
        raise LatentCoTError("This installation has no examples. Install latent-cot again, with pip.")
    files = [path for path in sorted(source.rglob("*")) if path.is_file() and "__pycache__" not in path.parts]
    copied = 0
    changed = []
    for file in files:
        target = folder / file.relative_to(source)
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
            copied += 1
        elif target.read_bytes() != file.read_bytes():
            changed.append(str(target))
    print(f"Copied {copied} of {len(files)} files to {folder}.")
    if changed:
        print(f"Kept your own version of {', '.join(changed)}.")
