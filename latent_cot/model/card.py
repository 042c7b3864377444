"""The model card, written from the config alone so that every way of publishing gives the same one."""

import json
from typing import Any

from .configuration_latent_cot import LatentCoTConfig

BODY = """\
# {name}

This model was trained with latent-cot, method `{method}`. It takes {steps} reasoning steps in its hidden states, then
writes its answer.

- Base model: {base_model}
- Training data: {dataset}

## Use

The repository carries its own code, and needs only `torch` and `transformers`.

```python
from transformers import AutoModel, AutoTokenizer

model = AutoModel.from_pretrained({repo}, trust_remote_code=True)
tokenizer = AutoTokenizer.from_pretrained({repo}, trust_remote_code=True)
ids = model.generate_latent(**tokenizer([{question}], return_tensors="pt"))
print(tokenizer.batch_decode(ids, skip_special_tokens=True))
```

## Results

{results}

## Settings

{settings}

## Citation

latent-cot implements the method of this paper, and the baselines that it compares with.

```bibtex
@misc{{li_pmps,
  title  = {{Structural Process Supervision for Latent Chain-of-Thought Reasoning}},
  author = {{Li, Yiqi and Chen, Xu and Ju, Chen and Yao, Jiangchao and Li, Zhaoyang and Lan, Jinsong and
            Zhu, Xiaoyong and Wang, Yu}}
}}
```
"""


def _table(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def _metadata(name: str, config: LatentCoTConfig, record: dict[str, Any]) -> str:
    results = [
        {
            "task": {"type": "text-generation"},
            "dataset": {"name": result["dataset"], "type": result["dataset"], "split": result["split"]},
            "metrics": [{"type": "accuracy", "value": result["accuracy"]}],
        }
        for result in record.get("results", [])
    ]
    fields = {
        "library_name": "transformers",
        "pipeline_tag": "text-generation",
        "tags": ["latent-cot", *filter(None, [config.method])],
        # The Hub rejects a card whose base model is not one of its ids.
        "base_model": record.get("base_model") if record.get("base_model_on_hub") else None,
        "model-index": [{"name": name, "results": results}] if results else None,
    }
    # JSON values are YAML too.
    return "".join(f"{key}: {json.dumps(value)}\n" for key, value in fields.items() if value)


def model_card(config: LatentCoTConfig, repo: str) -> str:
    """The text of `README.md` for a model that loads as `repo`."""
    record, name = config.training_record or {}, repo.rpartition("/")[2]
    results = [[r["dataset"], r["split"], r["n"], f"{r['accuracy']:.2%}"] for r in record.get("results", [])]
    settings = [[key, f"`{value}`"] for key, value in record.get("settings", {}).items()]
    body = BODY.format(
        name=name,
        repo=json.dumps(repo),
        method=config.method or "none",
        steps=config.num_latents if config.stop_token_id is None else f"up to {config.num_latents}",
        base_model=record.get("base_model") or "not recorded",
        dataset=record.get("dataset") or "not recorded",
        question=json.dumps(record.get("example_question") or "What is 12 times 3?"),
        results=_table(["Data", "Split", "Questions", "Accuracy"], results) if results else "None were measured.",
        settings=_table(["Setting", "Value"], settings) if settings else "None were recorded.",
    )
    return f"---\n{_metadata(name, config, record)}---\n\n{body}"
