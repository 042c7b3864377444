"""`latent-cot demo`: train and evaluate a small model on a synthetic task, offline."""

from collections.abc import Sequence
from pathlib import Path

from .options import CommandParser

SHOWN = 4


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    parser = CommandParser("demo", epilog="Any other flag of `latent-cot train` overrides the demo's recipe.")
    parser.add_argument("--output_dir", help="Gets the model and eval_results.json. Default: a new folder in runs/.")
    parser.add_argument("--method", default="pmps", help="Default: pmps. Compare it with codi.")
    parser.add_argument("--seed", help="Default: 42.")
    parser.add_argument("--dataset_name", default="maze", help="Another task, or a symbolic data set of your own.")
    options = parser.parse_known_args(argv)[0]

    from ..analysis.readouts import describe_answers
    from ..data.builtin.tasks import find_task, is_task
    from ..evaluation.results import results_table, score
    from ..recipes.demo import demo_settings
    from ..recipes.recipe import Recipe, train_and_export

    recipe = Recipe.from_settings(demo_settings(options.method, options.dataset_name), argv)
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
    results = score(model, tokenizer, {name: test}, folder, recipe.args.seed, batch_size=250)
    print(f"\n{describe_answers(model, tokenizer, test.take(min(SHOWN, len(test))))}\n\n{results_table(results)}\n")
    print(f'The model is in {folder}. Try: latent-cot generate {folder} "{test[-1]["question"]}"')
