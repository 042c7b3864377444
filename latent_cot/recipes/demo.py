"""The demo's recipe, backbone and tokenizer. All are made here, so that it needs no download."""

from itertools import count
from pathlib import Path
from typing import Any

from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers
from transformers import AutoModelForCausalLM, GPT2Config, PreTrainedModel, PreTrainedTokenizerFast

from ..data.maze import COLOURS, NAME, ROOMS
from ..errors import LatentCoTError
from ..training.storage import holds_run

BACKBONE = "maze-gpt2"
PROMPT_WORDS = (
    "The answer is: ### Answer: Question: Let's think step by step:(Thinking speed:) <think> </think> "
    "Please reason step, and put your final within \\boxed{}."
)
SETTINGS = {
    "model_name_or_path": BACKBONE,
    "dataset_name": "maze",
    "max_steps": 1500,
    "per_device_train_batch_size": 64,
    "per_device_eval_batch_size": 250,
    "learning_rate": 2e-3,
    "warmup_steps": 60,
    "adam_beta2": 0.98,
    "logging_steps": 250,
    "save_steps": 500,
    "save_total_limit": 1,
    "do_eval": True,
}
# Every latent method gets about one latent for each door.
METHOD_SETTINGS: dict[str, dict[str, Any]] = {
    "pmps": {"num_latents": 5, "alpha_max": 50, "prototype_weight": 1},
    "codi": {"num_latents": 5},
    "sim_cot": {"num_latents": 5},
    "coconut": {"latents_per_step": 1, "max_stage": 5},
    "colar": {"compression_rate": 1, "training_rates": [1], "projector_hidden_size": 96, "num_latents": 16},
    "latent_sft": {"compression_rate": 1, "num_latents": 16},
}


def settings_for(dataset_name: str | None) -> dict[str, Any]:
    """What the demo gives every method. Its backbone knows only the maze's words."""
    if dataset_name and not NAME.fullmatch(dataset_name):
        raise LatentCoTError(f"{dataset_name} needs a backbone of its own. Pass --model_name_or_path.")
    return dict(SETTINGS)


def demo_settings(method: str, dataset_name: str | None = None) -> dict[str, Any]:
    """The demo's recipe for a method, writing to the first of `runs/demo`, `runs/demo-2`, … that holds no result."""
    folders = (Path("runs", "demo" if number == 1 else f"demo-{number}") for number in count(1))
    folder = next(path for path in folders if not holds_run(path))
    return {"method": method, "output_dir": str(folder)} | settings_for(dataset_name) | METHOD_SETTINGS.get(method, {})


def maze_tokenizer() -> PreTrainedTokenizerFast:
    """One token for each word of the maze, and of the methods' prompts."""
    punctuation = pre_tokenizers.Split(Regex("[?:(){}]"), "isolated")
    splitter = pre_tokenizers.Sequence([pre_tokenizers.Metaspace(), punctuation])
    text = " ".join(["From go?", *COLOURS, *(f"{room}:{room}" for room in range(1, ROOMS + 1)), PROMPT_WORDS])
    tokens = dict.fromkeys(["<eos>", "<unk>", *(word for word, _ in splitter.pre_tokenize_str(text))])
    tokenizer = Tokenizer(models.WordLevel({token: index for index, token in enumerate(tokens)}, unk_token="<unk>"))
    spaces = [normalizers.Replace(Regex(r"\s+"), " "), normalizers.Strip(left=False)]
    tokenizer.normalizer, tokenizer.pre_tokenizer = normalizers.Sequence(spaces), splitter
    tokenizer.decoder = decoders.Metaspace()
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="<eos>", pad_token="<eos>", unk_token="<unk>")


def maze_backbone() -> PreTrainedModel:
    """A random two-layer GPT-2. With the usual, smaller initial weights it does not learn in the demo's time."""
    shape = {"n_layer": 2, "n_embd": 96, "n_head": 4, "n_positions": 256, "vocab_size": len(maze_tokenizer())}
    dropout = {"attn_pdrop": 0.0, "embd_pdrop": 0.0, "resid_pdrop": 0.0}
    tokens = {"bos_token_id": None, "eos_token_id": 0, "pad_token_id": 0}
    config = GPT2Config(**shape, **dropout, **tokens, initializer_range=0.1, activation_function="gelu")
    return AutoModelForCausalLM.from_config(config)
