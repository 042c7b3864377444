"""What a comparison runs: variants, each with a sweep, over seeds."""

import argparse
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import LatentCoTError, nearest
from ..files import JSONObject
from ..methods import METHODS
from ..recipes import demo
from ..recipes.arguments import DataArguments
from ..recipes.flags import field_names, flag_value, read_yaml
from ..recipes.recipe import Recipe, trainer_for
from ..storage import Run
from . import controls

logger = logging.getLogger(__name__)

DEFAULT_SEEDS = (0, 1, 2)
# The data and the budget. A variant that changed one of these would not be comparable.
SHARED = (
    *field_names(DataArguments),
    *("dataset_name", "dataset_split", "eval_dataset_name", "validation_size", "max_train_samples"),
    *("max_steps", "num_train_epochs", "effective_batch_size", "gradient_accumulation_steps", "seed", "output_dir"),
)
# Unless the recipe says otherwise, a run is validated ten times, which draws its learning curve.
CURVE = {"eval_strategy": "steps", "eval_steps": 0.1}
# The points of accuracy that the recommended variant may lose to the best.
DEFAULT_ACCURACY_LOSS = 2.0
Settings = JSONObject


@dataclass
class Variant:
    """One row of the table. Each of the `sweep`'s settings is tried on the first seed."""

    name: str
    settings: Settings
    sweep: list[Settings]

    @property
    def is_control(self) -> bool:
        """Whether it is the untrained backbone."""
        return self.settings["method"] == controls.METHOD


def _variant(name: str, entry: Settings | None, base: Settings, uses_demo: bool) -> Variant:
    if not re.fullmatch(r"\w[\w.+=-]*", name) or not isinstance(entry or {}, dict):
        raise LatentCoTError(f"The variant {name!r} needs a name that suits a folder, and `key: value` lines.")
    own = (controls.settings_in_name(name) or {}) | (entry or {})
    sweep = own.pop("sweep", None) or [{}]
    if not isinstance(sweep, list) or not all(isinstance(trial, dict) for trial in sweep):
        raise LatentCoTError(f"The sweep of {name} must be a list such as [{{learning_rate: 0.001}}, ...].")
    shared = [key for settings in [own, *sweep] for key in settings if key in SHARED]
    if shared:
        raise LatentCoTError(f"{name} sets {shared[0]}, which all variants share. Move it to the top of the file.")
    own.setdefault("method", name if name in METHODS else base.get("method", "pmps"))
    if own["method"] == controls.METHOD and sweep != [{}]:
        raise LatentCoTError(f"{name} trains nothing, and has no sweep. Make a variant of each setting.")
    return Variant(name, (demo.METHOD_SETTINGS.get(own["method"], {}) if uses_demo else {}) | own, sweep)


@dataclass
class Plan:
    """`base` and `flags` are a recipe and its overrides, which all variants start from."""

    base: Settings
    flags: Sequence[str]
    variants: list[Variant]
    seeds: list[int]
    test_dataset_name: str | None
    folder: Path
    stop_when_solved: bool
    accuracy_loss: float = DEFAULT_ACCURACY_LOSS

    @classmethod
    def read(cls, file: str | None, flags: Sequence[str], options: argparse.Namespace) -> "Plan":
        """From a recipe, which may also hold the settings of the comparison itself."""
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise LatentCoTError("compare runs in one process. For several devices, give each its own --methods.")
        for name in ("method", "seed"):
            if flag_value(flags, name):
                raise LatentCoTError(f"compare takes --{name}s, not --{name}.")
        base = read_yaml(file) if file else {}
        entries = base.pop("variants", None) or {}
        seeds = base.pop("seeds", None)
        test = base.pop("test_dataset_name", None)
        stops = base.pop("stop_when_solved", False)
        if not isinstance(stops, bool):
            raise LatentCoTError(f"In {file}, stop_when_solved must be true or false.")
        loss = base.pop("accuracy_loss", DEFAULT_ACCURACY_LOSS)
        loss = loss if options.accuracy_loss is None else options.accuracy_loss
        if type(loss) not in (int, float) or not 0 <= loss <= 100:
            raise LatentCoTError(f"accuracy_loss must be between 0 and 100 points, not {loss!r}.")
        if not isinstance(entries, dict):
            raise LatentCoTError(f"In {file}, variants must map names to settings.")
        entries = {str(name): entry for name, entry in entries.items()}
        names = list(dict.fromkeys(options.methods or entries))
        if not names:
            raise LatentCoTError("There is nothing to compare. Pass --methods, or list variants in the recipe.")
        for name in names:
            if name not in entries and name not in METHODS and not controls.settings_in_name(name):
                known = [*entries, *METHODS, controls.METHOD]
                raise LatentCoTError(f"Unknown method or variant {name!r}.{nearest(name, known)}")
        backbone, data = (flag_value(flags, name) or base.get(name) for name in ("model_name_or_path", "dataset_name"))
        uses_demo = demo.applies(backbone, data)
        if uses_demo:
            base = demo.settings_for(data) | base
        variants = [_variant(name, entries.get(name), base, uses_demo) for name in names]
        if len({len(variant.sweep) for variant in variants if not variant.is_control}) > 1:
            logger.warning("The sweeps differ in size, which favours the variants with the larger ones.")
        seeds = options.seeds or seeds or list(DEFAULT_SEEDS)
        if not isinstance(seeds, list) or not all(type(seed) is int for seed in seeds):
            raise LatentCoTError(f"In {file}, seeds must be a list of whole numbers, such as [0, 1, 2].")
        test = options.test_dataset_name or test
        return cls(base, flags, variants, list(dict.fromkeys(seeds)), test, Path(options.output_dir), stops, loss)

    @property
    def trained(self) -> list[Variant]:
        """The variants that are no controls."""
        return [variant for variant in self.variants if not variant.is_control]

    def run_folder(self, variant: Variant, trial: int, seed: int) -> Path:
        """Where one run's files are."""
        return self.folder / "runs" / variant.name / f"trial-{trial + 1}-seed-{seed}"

    def _flags_for(self, method: str) -> list[str]:
        """The shared flags, without those that belong only to other methods of this comparison."""
        configs = [trainer_for(variant.settings["method"]).config_class for variant in self.trained]
        foreign = set(field_names(*configs)) - set(field_names(trainer_for(method).config_class))
        kept = []
        name = ""  # of the flag that a word belongs to
        for word in self.flags:
            if word.startswith("--"):
                name = word[2:].partition("=")[0].replace("-", "_")
            if name not in foreign:
                kept.append(word)
        return kept

    def recipe(self, variant: Variant, trial: int, seed: int) -> Recipe:
        """One run. A variant's own settings override the shared flags."""
        own = variant.settings | variant.sweep[trial]
        folder = self.run_folder(variant, trial, seed)
        own |= {"seed": seed, "output_dir": str(folder), "do_eval": True}
        own |= {"resume_from_checkpoint": Run(folder).holds_run(), "overwrite_output_dir": True}
        recipe = Recipe.from_settings(CURVE | self.base, self._flags_for(own["method"]), overrides=own)
        if recipe.run.dry_run:
            raise LatentCoTError("compare has no dry run. Use `latent-cot train --dry_run` on one method.")
        recipe.args.fit_budget()
        return recipe
