"""Carries a plan out. A finished run leaves `result.json`, and is never repeated."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..analysis.collapse import collapse_statistics
from ..analysis.readouts import read_out
from ..data.overlap import question_hashes, warn_of_overlap
from ..errors import LatentCoTError
from ..evaluation.results import score
from ..files import JSONObject, read_json, write_json
from ..recipes.recipe import Recipe
from ..storage import load_model
from ..training import LatentCoTTrainer
from .plan import Plan, Variant

RESULT_FILE = "result.json"
PROGRESS_FILE = "progress.json"
SIMILARITY_QUESTIONS = 500
# Settings that change what is printed or kept, and not what is learned.
COSMETIC = (
    "logging_",
    "save_",
    "log_",
    "hub_",
    "resume_",
    "eval_strategy",
    "eval_steps",
    "disable_tqdm",
    "report_to",
    "output_dir",
    "run_name",
    "data_dir",
)
Result = JSONObject


def _settings(recipe: Recipe) -> JSONObject:
    values = asdict(recipe.run) | recipe.args.to_dict() | {"use_chat_template": bool(recipe.args.use_chat_template)}
    return json.loads(json.dumps({k: v for k, v in values.items() if not k.startswith(COSMETIC)}, default=str))


def _progress(recipe: Recipe, plan: Plan) -> JSONObject:
    """What earlier attempts at this run have spent. They must have had the same settings."""
    file = Path(recipe.args.output_dir, PROGRESS_FILE)
    settings = _settings(recipe)
    settings["stop_when_solved"] = plan.stop_when_solved
    if not file.exists():
        return {"settings": settings, "seconds": 0.0, "cpu_seconds": 0.0, "untimed_attempts": 0}
    progress = read_json(file)
    for name, value in progress["settings"].items():
        if settings.get(name, value) != value:
            raise LatentCoTError(
                f"{file.parent} was run with {name}={value}, not {settings[name]}. Use the same settings, or a new "
                "--output_dir."
            )
    return progress


@contextmanager
def _timed(progress: JSONObject, folder: Path) -> Iterator[None]:
    """Add the block's time to that of earlier attempts. One that is killed stays counted as untimed."""
    write_json(folder / PROGRESS_FILE, progress | {"untimed_attempts": progress["untimed_attempts"] + 1})
    start = time.perf_counter()
    cpu_start = time.process_time()
    try:
        yield
    finally:
        progress["seconds"] += time.perf_counter() - start
        progress["cpu_seconds"] += time.process_time() - cpu_start
        write_json(folder / PROGRESS_FILE, progress)


class StopWhenSolved(TrainerCallback):
    """Ends a run once it answers every validation question, but not at an early stage of a curriculum."""

    def __init__(self, trainer: LatentCoTTrainer) -> None:
        self.trainer = trainer

    def on_evaluate(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any) -> None:
        if kwargs["metrics"]["eval_accuracy"] == 1 and state.global_step > self.trainer.steps_before_last_stage:
            control.should_save = True
            control.should_training_stop = True


def merit(result: Result) -> tuple[float, float]:
    """The validation accuracy decides, and between equals, who reached it first."""
    accuracy = result["validation_accuracy"]
    return accuracy, -next((step for step, then in result.get("curve", []) if then >= accuracy), math.inf)


class Runner:
    """Checks every run's settings and reads the data, once, before anything trains."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        recipes = [
            plan.recipe(each, trial, plan.seeds[0]) for each in plan.variants for trial in range(len(each.sweep))
        ]
        if len({recipe.args.examples_per_step for recipe in recipes}) > 1:
            raise LatentCoTError("The variants differ in batch size. Set one effective_batch_size for all.")
        for recipe in recipes:
            _progress(recipe, plan)
        self.train, validation = recipes[0].load_data()
        assert validation is not None
        self.validation = validation
        self.test = recipes[0].load_test_data(plan.test_dataset_name)
        if len(recipes) > len(plan.variants) and (self.test is validation or validation.split == "test"):
            raise LatentCoTError(
                "A sweep needs validation questions and other ones to test on. Pass --test_dataset_name."
            )
        warn_of_overlap(question_hashes(self.train), self.test, "the test set")

    def _run(self, variant: Variant, trial: int, seed: int) -> Result:
        recipe = self.plan.recipe(variant, trial, seed)
        folder = Path(recipe.args.output_dir)
        progress = _progress(recipe, self.plan)
        if (folder / RESULT_FILE).exists():
            return read_json(folder / RESULT_FILE)
        print(f"{variant.name}: trial {trial + 1} of {len(variant.sweep)}, seed {seed}", flush=True)
        trainer = recipe.build_trainer(data=(self.train, self.validation))
        if self.plan.stop_when_solved:
            trainer.add_callback(StopWhenSolved(trainer))
        if not progress.get("trained"):
            with _timed(progress, folder):
                trainer.train()
                trainer.save_model()
                log = [line for line in trainer.state.log_history if "eval_accuracy" in line]
                progress |= {"trained": True, "curve": [[line["step"], line["eval_accuracy"]] for line in log]}
                progress["steps_before_last_stage"] = trainer.steps_before_last_stage
        model = load_model(folder, dtype="float32").to(recipe.args.device)
        size = recipe.args.per_device_eval_batch_size
        scores = score(
            model, model.tokenizer, {"validation": self.validation, "test": self.test}, folder, seed, batch_size=size
        )
        sample = self.test.take(min(len(self.test), SIMILARITY_QUESTIONS))
        latents = [readout.latents for readout in read_out(model, model.tokenizer, sample, batch_size=size)]
        result = {
            "seed": seed,
            "trial": variant.sweep[trial],
            "validation_accuracy": scores["validation"]["accuracy"],
            **{name: scores["test"][name] for name in ("accuracy", "interval", "length", "latents")},
            "curve": progress.get("curve", []),
            "steps_before_last_stage": progress.get("steps_before_last_stage", 0),
            "num_iterations": model.config.num_iterations,
            "similarity": collapse_statistics(latents)["mean"],
            **trainer.extra_parameters(),
            **{name: progress[name] for name in ("seconds", "cpu_seconds", "untimed_attempts")},
        }
        write_json(folder / RESULT_FILE, result)
        return result

    def run(self, variant: Variant) -> tuple[list[Result], list[Result]]:
        """The sweep's results, and those of its best trial for each seed. Only validation questions choose."""
        first, *others = self.plan.seeds
        sweep = [self._run(variant, trial, first) for trial in range(len(variant.sweep))]
        best = max(range(len(sweep)), key=lambda trial: merit(sweep[trial]))
        return sweep, [sweep[best], *(self._run(variant, best, seed) for seed in others)]
