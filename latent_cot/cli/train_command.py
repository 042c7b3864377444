"""`latent-cot train`: train from a recipe, from flags, or both."""

from collections.abc import Sequence

from ..recipes.arguments import RunArguments
from .options import CommandParser

MORE = """Every field of the method's config is a flag too, such as --output_dir, --learning_rate, --num_latents,
--resume_from_checkpoint and --push_to_hub. `latent-cot train --method pmps --help` lists them all."""


def build_parser() -> CommandParser:
    """The arguments that are no method's own."""
    parser = CommandParser("train", usage="%(prog)s [RECIPE.yaml] [--FIELD VALUE ...]", epilog=MORE)
    parser.add_fields(RunArguments)
    return parser


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    if not argv or list(argv) in (["-h"], ["--help"]):
        return build_parser().print_help()

    from ..recipes.dry_run import dry_run
    from ..recipes.recipe import Recipe, train_and_export

    recipe = Recipe.from_command_line(argv)
    if recipe.run.dry_run:
        return print(dry_run(recipe))
    train_and_export(recipe.build_trainer())
