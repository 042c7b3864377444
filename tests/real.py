"""Real tokenizers and configurations, from the shared data folder, and real weights, from the Hub."""

import json
import os
import random
import subprocess
import sys
from functools import cache

import pytest
from tokenizers import processors
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.convert_slow_tokenizer import TikTokenConverter

from tests.helpers import SHARED

DOWNLOAD = """
import sys
from huggingface_hub import snapshot_download
files = ["config.json", "generation_config.json", "model.safetensors", "tokenizer.json", "tokenizer_config.json"]
print(snapshot_download(sys.argv[1], allow_patterns=files))
"""


@cache
def real_weights(name):
    """The folder of a pretrained model. The tests themselves are offline, so another process fetches it."""
    env = os.environ | {key: os.environ[f"USER_{key}"] for key in ("HF_HOME", "HF_HUB_OFFLINE")}
    try:
        result = subprocess.run(
            [sys.executable, "-c", DOWNLOAD, name], env=env, capture_output=True, text=True, timeout=300
        )
    except subprocess.TimeoutExpired:
        pytest.skip(f"the weights of {name} did not arrive within 5 minutes")
    if result.returncode:
        pytest.skip(f"the weights of {name} cannot be had: {result.stderr.strip().splitlines()[-1]}")
    return result.stdout.strip()


def _llama(backbones):
    folder = backbones / "Llama-3.2-1B-Instruct"
    config = json.loads((folder / "tokenizer_config.json").read_text())
    special = [token["content"] for token in config["added_tokens_decoder"].values()]
    backend = TikTokenConverter(str(folder / "original/tokenizer.model"), extra_special_tokens=special).converted()
    start = processors.TemplateProcessing(single=f"{special[0]} $A", special_tokens=[(special[0], 128000)])
    backend.post_processor = processors.Sequence([processors.ByteLevel(trim_offsets=False), start])
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, **{name: config[name] for name in ("bos_token", "eos_token", "chat_template")}
    )


@cache
def real_tokenizer(family, data=SHARED):
    """GPT-2's is on the Hub too. Qwen3's own files are not in the folder; it shares Qwen2.5's vocabulary."""
    if not data.is_dir():
        if family != "gpt2":
            pytest.skip(f"needs the tokenizer of {family}, in ../shared/data")
        return AutoTokenizer.from_pretrained(real_weights("openai-community/gpt2"))
    if family == "llama":
        return _llama(data / "backbones")
    return AutoTokenizer.from_pretrained(data / "backbones" / ("gpt2" if family == "gpt2" else "Qwen2.5-0.5B-Instruct"))


def word_problems(count):
    """Invented rows with the lengths of GSM8K-Aug's, and with two spaces after some sentences, as it has."""
    draw = random.Random(0)
    rows = []
    for _ in range(count):
        total = draw.randrange(10, 99)
        sentences = [f"A baker starts the week with {total} loaves on her shelves."]
        steps = []
        for _ in range(draw.randrange(1, 5)):
            more = draw.randrange(2, 60)
            sentences.append(f"On the next morning she bakes {more} more for ${draw.randrange(9)}.50.")
            steps.append(f"<<{total}+{more}={total + more}>>")
            total += more
        question = draw.choice([" ", " ", "  "]).join([*sentences, "How many loaves has she now?"])
        rows.append({"question": question, "steps": steps, "answer": str(total)})
    return rows
