"""Train a model to reason in hidden states with PMPS, and export it.

    accelerate launch examples/run_pmps.py                                  # the offline demo
    accelerate launch examples/run_pmps.py examples/recipes/gpt2_gsm8k_aug.yaml
    accelerate launch examples/run_pmps.py --model_name_or_path gpt2 --dataset_name train.jsonl --output_dir out

It takes what `latent-cot train` takes: any field of `PMPSConfig` is a flag, and flags override the recipe.
"""

from latent_cot import LatentCoTForCausalLM, PMPSTrainer
from latent_cot.cli import clear_errors
from latent_cot.recipes.dry_run import dry_run
from latent_cot.recipes.recipe import Recipe


def main() -> None:
    # The parsed flags: `recipe.args` is a `PMPSConfig`, and `recipe.run` names the backbone and the data.
    recipe = Recipe.from_command_line()
    recipe.check_output_dir()
    if recipe.run.dry_run:
        return print(dry_run(recipe))

    # Rows of question, steps and answer, from `load_examples`.
    train_dataset, eval_dataset = recipe.load_data()
    tokenizer = recipe.load_tokenizer()

    if recipe.continues:
        # A second stage goes on with the projector and the markers of the first.
        model = recipe.load_model()
    else:
        # A causal LM, with a new latent projector and two markers.
        backbone = recipe.load_backbone()
        model = LatentCoTForCausalLM.from_backbone(backbone, seed=recipe.args.seed, **recipe.model_options)

    trainer_class = PMPSTrainer if recipe.run.method == "pmps" else recipe.trainer_class
    trainer = trainer_class(
        model,
        args=recipe.args,
        train_dataset=train_dataset,
        eval_dataset=eval_dataset,
        processing_class=tokenizer,
        peft_config=recipe.peft_config(),
    )
    trainer.train()
    if eval_dataset is not None:
        trainer.evaluate()

    # The student alone, merged, with its tokenizer and code. With --push_to_hub this also publishes it.
    trainer.save_model()


if __name__ == "__main__":
    with clear_errors():
        main()
