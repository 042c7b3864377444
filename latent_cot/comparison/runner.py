"""Carries a plan out. A finished run leaves `result.json`, and is never repeated."""

import json
import logging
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
from ..data.encoding.hashing import content_hash
from ..data.overlap import question_hashes, warn_of_overlap
from ..errors import LatentCoTError
from ..evaluation.results import score
from ..files import JSONObject, read_json, write_json
from ..model import LatentCoTConfig
from ..recipes.recipe import Recipe, trainer_for
from ..storage import load_model
from ..training import LatentCoTTrainer
from .controls import Control
from .plan import Plan, Variant

logger = logging.getLogger(__name__)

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


def _progress(folder: Path, settings: JSONObject) -> JSONObject:
    """What earlier attempts at this run have spent. They must have had the same settings."""
    file = folder / PROGRESS_FILE
    if not file.exists():
        return {"settings": settings, "seconds": 0.0, "cpu_seconds": 0.0, "untimed_attempts": 0}
    progress = read_json(file)
    for name, value in progress["settings"].items():
        if settings.get(name, value) != value:
            raise LatentCoTError(
                f"{folder} was run with {name}={value}, not {settings[name]}. Use the same settings, or a new "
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


def final_curve(result: Result) -> list[tuple[int, float]]:
    """The validation accuracy by step, without the early stages of a curriculum, which still write their chains."""
    start = result.get("steps_before_last_stage", 0)
    return [(step, accuracy) for step, accuracy in result.get("curve", []) if step > start or not start]


def merit(result: Result) -> tuple[float, float]:
    """The validation accuracy decides, and between equals, who reached it first."""
    accuracy = result["validation_accuracy"]
    return accuracy, -next((step for step, then in final_curve(result) if then >= accuracy), math.inf)


def mean_passes(config: LatentCoTConfig, scores: JSONObject) -> float:
    """The backbone's passes, one after another, for a whole answer. Forced tokens take none of their own."""
    thinking = scores["latents"] if config.num_iterations is None else config.num_iterations
    # A model that chooses its number of latents needs one more pass to do so.
    thinking += config.stop_token_id is not None
    written = scores["length"] - scores["latents"] - len(config.answer_prefix_ids or [])
    return thinking + max(written, 1)


class Runner:
    """Checks every run's settings and reads the data, once, before anything trains."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        seed = plan.seeds[0]
        recipes = [plan.recipe(each, trial, seed) for each in plan.trained for trial in range(len(each.sweep))]
        if len({recipe.args.examples_per_step for recipe in recipes}) > 1:
            raise LatentCoTError("The variants differ in batch size. Set one effective_batch_size for all.")
        for recipe in recipes:
            self._progress_of(recipe)

        # What all variants share, without the settings of any.
        shared = plan.recipe(Variant("shared", {"method": self._reading_method()}, [{}]), 0, seed)
        self.device = shared.args.device
        self.controls = {
            each.name: Control.read(each.name, each.settings, str(shared.run.model_name_or_path))
            for each in plan.variants
            if each.is_control
        }
        self.train, validation = shared.load_data()
        assert validation is not None
        self.validation = validation
        self.test = shared.load_test_data(plan.test_dataset_name)
        self._check_test_set(has_sweep=len(recipes) > len(plan.trained))

    def _reading_method(self) -> str:
        """The method that needs the most of the data."""
        methods = [variant.settings["method"] for variant in self.plan.trained] or ["no_cot"]
        return max(methods, key=lambda method: trainer_for(method).reads_other_columns)

    def _check_test_set(self, has_sweep: bool) -> None:
        is_validation = self.test is self.validation
        if has_sweep and (is_validation or self.validation.split == "test"):
            raise LatentCoTError(
                "A sweep needs validation questions and other ones to test on. Pass --test_dataset_name."
            )
        if self.controls and is_validation:
            logger.warning(
                "The test questions are held out of the training data. If that holds only questions which the backbone "
                "has solved, as a file of traces does, they flatter it. Pass --test_dataset_name."
            )
        warn_of_overlap(question_hashes(self.train), self.test, "the test set")

    def _progress_of(self, recipe: Recipe) -> JSONObject:
        settings = _settings(recipe) | {"stop_when_solved": self.plan.stop_when_solved}
        return _progress(Path(recipe.args.output_dir), settings)

    def _run_control(self, variant: Variant, seed: int) -> Result:
        control = self.controls[variant.name]
        folder = self.plan.run_folder(variant, 0, seed)
        progress = _progress(folder, asdict(control) | {"test set": content_hash(self.test)[:16]})
        if not (folder / RESULT_FILE).exists():
            print(f"{variant.name}: seed {seed}", flush=True)
            result = control.score(self.test, self.device, seed, folder)
            write_json(folder / PROGRESS_FILE, progress)
            write_json(folder / RESULT_FILE, result)
        return read_json(folder / RESULT_FILE)

    def _run(self, variant: Variant, trial: int, seed: int) -> Result:
        recipe = self.plan.recipe(variant, trial, seed)
        folder = Path(recipe.args.output_dir)
        progress = self._progress_of(recipe)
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
            **{name: scores["test"][name] for name in ("accuracy", "interval", "length", "latents", "cut_off")},
            "passes": mean_passes(model.config, scores["test"]),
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
        if variant.is_control:
            return [], [self._run_control(variant, seed) for seed in self.plan.seeds]
        first, *others = self.plan.seeds
        sweep = [self._run(variant, trial, first) for trial in range(len(variant.sweep))]
        best = max(range(len(sweep)), key=lambda trial: merit(sweep[trial]))
        return sweep, [sweep[best], *(self._run(variant, best, seed) for seed in others)]
