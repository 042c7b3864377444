"""The notebook and the page on thinking models, on real weights and real servers."""

import json
import re
import shlex
import shutil
from pathlib import Path

import nbformat
import yaml
from nbclient import NotebookClient

from latent_cot import answers_match, load_examples
from tests.helpers import ROOT
from tests.real import real_weights
from tests.serving.exports import serving

SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
TRANSFORMERS_SERVE = ("-c", "from transformers.cli.transformers import app; app()", "serve")


def link_weights(name, folder):
    """The tests are offline, so a model's name must be a folder."""
    (folder / name).parent.mkdir()
    (folder / name).symlink_to(real_weights(name))


def test_the_notebook_learns_its_task_and_reloads_the_model(tmp_path):
    link_weights("openai-community/gpt2", tmp_path)
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    assert int(re.search(r"Accuracy: (\d+)%", printed)[1]) > 80 > 2 * int(re.search(r"latents: (\d+)%", printed)[1])
    assert re.search(r"\? The answer is: \d\n$", printed) and (tmp_path / "runs/notebook-report/report.html").exists()


def test_from_questions_and_answers_to_a_server(cli, tmp_path, monkeypatch):
    """The page's own commands, on fewer questions and for fewer steps."""
    monkeypatch.chdir(tmp_path)
    link_weights(SMOLLM, tmp_path)
    page = (ROOT / "docs/thinking.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    blocks = re.findall(r"```bash\n(.*?)```", page, re.S)
    traces, train, compare, serve = (shlex.split(block.replace("\\\n", ""))[1:] for block in blocks)

    # Greedy, so that it solves the same questions on every machine, and the server must say what the local model says.
    brief = ["--max_samples", 4, "--num_samples", 1, "--temperature", 0, "--max_new_tokens", 48]
    cli(*traces, *brief)
    rows = load_examples("traces.jsonl").to_list()
    assert len(rows) > 1 and all(answers_match(row["steps"][-1], row["answer"]) for row in rows)
    with serving(SMOLLM, "--host", "127.0.0.1", "--dtype", "float32", program=TRANSFORMERS_SERVE) as (client, _):
        cli(*traces, *brief, "--base_url", client.base_url, "--output", "served.jsonl", "--concurrency", 1)
    assert load_examples("served.jsonl").to_list() == rows

    short = ["--max_steps", 2, "--per_device_train_batch_size", 1, "--save_strategy", "no", "--max_new_tokens", 4]
    cli(*train, *short, "--steps_per_stage", 1)
    with serving(serve[1]) as (client, _):
        chat = [{"role": "user", "content": rows[0]["question"]}]
        reply = client.chat.completions.create(model=serve[1], messages=chat, max_tokens=4)
    assert reply.choices[0].message.content.strip() == cli("generate", serve[1], rows[0]["question"]).strip()

    plan = yaml.safe_load((ROOT / compare[1]).read_text())
    plan["variants"]["thinking-off"]["max_new_tokens"] = 4
    Path("plan.yaml").write_text(yaml.safe_dump(plan))
    Path("test.jsonl").write_text("".join(Path("test.jsonl").read_text().splitlines(True)[:2]))
    summary = cli("compare", "plan.yaml", *compare[2:], "--methods", "thinking-off", "cot_sft", *short)
    assert re.search(r"\| cot_sft .*\n\n(If you can lose|Ship none)", summary)
    assert json.loads(Path(compare[-1], "comparison.json").read_text())["variants"]["thinking-off"]["passes"] <= 4
    # A gigabyte of weights.
    shutil.rmtree("runs")
