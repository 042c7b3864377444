"""Questions a second and latency at the endpoint: `python -m tests.benchmarks.serving MODEL`, for a demo's export."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from latent_cot import answers_match, load_examples, load_model
from tests.helpers import answer
from tests.serving.exports import serving


def measure(client, name, questions, clients, use_latents):
    """The replies, the questions a second, and the median and 99th-percentile latency in milliseconds."""

    def ask(question):
        start, body = time.perf_counter(), {"vllm_xargs": {"use_latents": use_latents}}
        reply = client.completions.create(model=name, prompt=question, max_tokens=64, extra_body=body)
        return reply.choices[0].text, time.perf_counter() - start

    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(ask, questions[-clients:]))
        start = time.perf_counter()
        texts, seconds = zip(*pool.map(ask, questions[:-clients]), strict=True)
    return texts, len(texts) / (time.perf_counter() - start), *np.percentile(seconds, [50, 99]) * 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--dataset_name", default="maze")
    options = parser.parse_args()
    model, examples = load_model(options.model), load_examples(options.dataset_name, split="test")
    warm_up = load_examples(options.dataset_name, split="validation")[:64]["question"]
    wanted = answer(model, model.tokenizer, list(examples["question"]))
    print("| Clients | Reasoning | Requests | Right | As `generate_latent` | Questions/s | Median ms | 99th ms |")
    print("|---" * 8 + "|")
    words = ("--engine", "vllm", "--", "--no-enable-prefix-caching")
    with serving(options.model, *words) as (client, _):
        for clients, count in [(1, 200), (8, 500), (64, 1000)]:
            for use_latents, label in [(1, "latents"), (0, "written chain")]:
                questions = list(examples["question"])[:count] + warm_up[:clients]
                texts, rate, median, worst = measure(client, options.model, questions, clients, use_latents)
                right = sum(map(answers_match, texts, examples["answer"]))
                same = sum(map(str.__eq__, texts, wanted)) if use_latents else "-"
                cells = [clients, label, len(texts), right, same, f"{rate:.1f}", f"{median:.0f}", f"{worst:.0f}"]
                print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
