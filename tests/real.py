"""Real tokenizers and configurations, from the shared data folder."""

import json
from functools import cache

from tokenizers import processors
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.convert_slow_tokenizer import TikTokenConverter

from tests.helpers import SHARED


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
    """Qwen3's own files are not in the folder; it shares Qwen2.5's vocabulary."""
    if family == "llama":
        return _llama(data / "backbones")
    return AutoTokenizer.from_pretrained(data / "backbones" / ("gpt2" if family == "gpt2" else "Qwen2.5-0.5B-Instruct"))
