"""`latent-cot demo`: train and evaluate a small model on a synthetic task, offline."""

from collections.abc import Sequence
from pathlib import Path

from .options import CommandParser

SHOWN = 4
# The pretrained demo answers so many test questions again, with each other's latents.
SWAPPED = 200


def build_parser() -> CommandParser:
    """The command's arguments."""
    parser = CommandParser("demo", epilog="Any other flag of `latent-cot train` overrides the demo's recipe.")
    parser.add_argument(
        "--pretrained", action="store_true", help="Download distilgpt2, and train it on the ring task with LoRA."
    )
    parser.add_argument("--output_dir", help="Gets the model and eval_results.json. Default: a new folder in runs/.")
    parser.add_argument("--method", default="pmps", help="Default: pmps. Compare it with codi.")
    parser.add_argument("--seed", help="Default: 42.")
    parser.add_argument("--dataset_name", help="Another task, or a symbolic data set of your own.")
    return parser


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    parser = build_parser()
    options = parser.parse_known_args(argv)[0]
    flags = [word for word in argv if word != "--pretrained"]

    from ..analysis.interventions import Interventions
    from ..analysis.readouts import describe_answers
    from ..data.builtin.tasks import find_task, is_task
    from ..evaluation.results import results_table, score
    from ..recipes.demo import demo_settings, pretrained_demo_settings
    from ..recipes.recipe import Recipe, train_and_export

    if options.pretrained:
        recipe = Recipe.from_settings(pretrained_demo_settings(options.method), flags)
    else:
        recipe = Recipe.from_settings(demo_settings(options.method, options.dataset_name), flags)
    name = str(recipe.run.dataset_name)
    folder = Path(recipe.args.output_dir)
    if recipe.run.dry_run:
        parser.error("The demo has no dry run; `latent-cot train --dry_run` checks its recipe")
    recipe.check_output_dir()
    if is_task(name):
        print(find_task(name)[0].about)
    trainer = recipe.build_trainer()
    train_and_export(trainer)

    model = trainer.model.student.eval()
    tokenizer = trainer.processing_class
    test = recipe.load_test_data()
    batch_size = recipe.args.per_device_eval_batch_size
    results = score(model, tokenizer, {name: test}, folder, recipe.args.seed, batch_size=batch_size)
    hint = f'The model is in {folder}. Try: latent-cot generate {folder} "{test[-1]["question"]}"'
    if not options.pretrained:
        print(f"\n{describe_answers(model, tokenizer, test.take(min(SHOWN, len(test))))}\n")
        print(f"{results_table(results)}\n\n{hint}")
        return

    print(f"\n{results_table(results)}\n")
    if model.config.num_latents and len(test) > 1:
        sample = test.take(min(SWAPPED, len(test)))
        swapped = Interventions(model, tokenizer, sample, batch_size=batch_size).swapped(recipe.args.seed)
        print(
            f"With another question's latents, {swapped['accuracy']:.1%} of {len(sample)} questions are right, and "
            f"{swapped['changed']:.0%} of the answers change.\n"
        )
    print(f"{hint}\n\n{describe_answers(model, tokenizer, test.take(1))}")
