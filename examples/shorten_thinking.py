"""Reinforcement learning shortens the thinking of a CoLaR model that has learned to dawdle. It runs offline.

    python examples/shorten_thinking.py --output_dir runs/shorter --seed 0

The supervised chains walk through a maze of four doors, and then repeat the last room up to eight times. The second
stage sees only questions and answers. Other flags of `latent-cot train` go to that stage.
"""

import argparse
import random
from pathlib import Path

from latent_cot import answers_match, load_examples, load_model
from latent_cot.cli import main as latent_cot

TASK = "maze-4"


def report(folder: Path, split: str) -> None:
    model, rows = load_model(folder), load_examples(TASK, split)
    batch = model.tokenizer(list(rows["question"]), padding=True, return_tensors="pt")
    output = model.generate_latent(**batch, return_dict_in_generate=True)
    right = sum(
        map(answers_match, model.tokenizer.batch_decode(output.sequences, skip_special_tokens=True), rows["answer"])
    )
    latents = output.latent_mask.sum() / len(rows)
    print(f"{folder.name}: {right / len(rows):.1%} of {len(rows)} {split} questions right, with {latents:.2f} latents")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output_dir", type=Path, required=True)
    parser.add_argument("--seed", default="0")
    parser.add_argument("--split", default="test", help="The questions that both models are scored on.")
    options, flags = parser.parse_known_args()
    data, first, second = (options.output_dir / name for name in ("chains.jsonl", "supervised", "reinforced"))

    draws = random.Random(0)
    load_examples(TASK).map(lambda row: {"steps": row["steps"] + row["steps"][-1:] * draws.randint(0, 8)}).to_json(data)

    def train(settings: str, source: object, examples: object, folder: Path, *more: str) -> None:
        places = ["--model_name_or_path", str(source), "--dataset_name", str(examples), "--output_dir", str(folder)]
        latent_cot(["train", *settings.split(), *places, "--seed", options.seed, *more])
        report(folder, options.split)

    train("--method colar --latent_loss nll --max_steps 200", "scratch-gpt2", data, first)
    train("--method colar_grpo --reward_per_latent --learning_rate 5e-5 --max_steps 200", first, TASK, second, *flags)


if __name__ == "__main__":
    main()
