"""Times latent-cot against the released CODI code: `python -m tests.benchmarks [--quick] --data DIR --json FILE`."""

import argparse
import json
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median

import torch

from latent_cot.files import versions, write_json
from tests.benchmarks import launches, sides

PARTS = ("train", "generate", "launches", "parallel", "codi", "growth", "qwen", "compiled", "memory")


def alternate(function, setup, rounds, names, **options):
    """Each side's results. Sides live in their own processes and take turns, in changing order, on the same rows."""
    context, results = multiprocessing.get_context("forkserver"), {name: [] for name in names}
    context.set_forkserver_preload(["tests.benchmarks.sides"])
    with ExitStack() as stack:
        processes = {name: stack.enter_context(ProcessPoolExecutor(1, context)) for name in names}
        for turn in range(rounds):
            for name in names[:: -1 if turn % 2 else 1]:
                results[name].append(
                    processes[name].submit(sides.next_round, function, setup, rounds, name, **options).result()
                )
                print(setup.shape.folder, name, options or "", json.dumps(results[name][-1]), flush=True)
    return results


def spread(values):
    return {"median": median(values), "min": min(values), "max": max(values)}


def ratio(results, top, bottom, key):
    return spread([first[key] / second[key] for first, second in zip(results[top], results[bottom], strict=True)])


def summary(results):
    return {name: {key: spread([run[key] for run in runs]) for key in runs[0]} for name, runs in results.items()}


def training(setup, rounds):
    results = alternate(sides.train, setup, rounds, ("pmps", "official"))
    # A peak only rises, so the last one covers every step.
    memory = results["pmps"][-1]["peak_bytes"] / results["official"][-1]["peak_bytes"]
    return {
        "speedup": ratio(results, "pmps", "official", "examples_per_second"),
        "memory_ratio": memory,
        "sides": summary(results),
    }


def against_codi(setup, rounds):
    results = alternate(sides.train, setup, rounds, ("pmps", "codi"))
    return {"step_time_ratio": ratio(results, "codi", "pmps", "examples_per_second"), "sides": summary(results)}


def ours_alone(setup, rounds, **options):
    return summary(alternate(sides.train, setup, rounds, ("pmps",), **options))["pmps"]


def generation(setup, rounds, questions):
    results = alternate(sides.generate, setup, rounds, ("ours", "official", "written"), questions=questions)
    pairs = [(other, f"batch_{size}") for other in ("official", "written") for size in questions]
    return {f"against_{other}_{key}": ratio(results, "ours", other, key) for other, key in pairs} | {
        "sides": summary(results)
    }


def growth(setup, rounds):
    sizes = {
        "base": {},
        "ten_times_the_chain": {"repeats": 10},
        "ten_times_the_batch": {"batch": 10 * setup.shape.batch},
    }
    return {
        f"{name}{'_checkpointed' * on}": ours_alone(setup, rounds, checkpointing=on, **size)
        for on in (False, True)
        for name, size in sizes.items()
    }


def counts(data, rounds):
    return {
        name: {side: launches.measure(launches.tiny(data, name), side, rounds) for side in ("ours", "official")}
        for name in launches.TINY
    }


def parallel(setup, rounds):
    """24 latents, one after another and in three iterations."""
    results = {}
    for name, iterations in [("sequential", None), ("parallel", 3)]:
        changes = {"num_latents": 24, "num_iterations": iterations}
        own = replace(setup, shape=replace(setup.shape, **changes))
        results[name] = launches.measure(launches.tiny(setup.data, "gpt2", **changes), "ours", rounds)
        results[name] |= ours_alone(own, rounds, batch=4)
        results[name] |= summary(alternate(sides.generate, own, rounds, ("ours",), questions={1: 4}))["ours"]
    return results


def native_dtype(device):
    """The paper's bfloat16, unless this is a CPU that only emulates it."""
    info = Path("/proc/cpuinfo")
    return "bfloat16" if device != "cpu" or (info.exists() and "_bf16" in info.read_text()) else "float32"


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="Holds backbones/, gsm8k_aug/, math/ and math500/.")
    parser.add_argument("--json", type=Path, required=True, help="Gets the results.")
    parser.add_argument("--quick", action="store_true", help="Only train, generate and launches, on fewer rows.")
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="By default all but memory, which is slow.")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], help="By default, bfloat16 where it is native.")
    options = parser.parse_args()
    if not (options.data / "backbones/gpt2").is_dir():
        parser.error(f"{options.data} has no backbones/gpt2. See docs/performance.md for the folder's layout.")
    os.environ["HF_DATASETS_DISABLE_PROGRESS_BARS"] = "1"
    dtype, rounds, quick = options.dtype or native_dtype(options.device), options.rounds, options.quick

    def setup(shape):
        return sides.Setup(options.data, sides.SHAPES[shape], options.device, dtype)

    parts = {
        "train": lambda: training(setup("gpt2"), rounds),
        "codi": lambda: against_codi(setup("gpt2"), rounds),
        "generate": lambda: generation(setup("gpt2"), rounds, {1: 4, 32: 32} if quick else {1: 8, 32: 64}),
        "launches": lambda: counts(options.data, rounds),
        "compiled": lambda: launches.compiled(launches.tiny(options.data, "gpt2"), rounds),
        "parallel": lambda: parallel(setup("gpt2"), rounds),
        "growth": lambda: growth(setup("small"), rounds),
        "qwen": lambda: {
            "train": training(setup("qwen"), rounds),
            "generate": generation(setup("qwen"), rounds, {1: 1, 4: 4}),
        },
        "memory": lambda: {
            "qwen_checkpointed": ours_alone(setup("qwen"), 1, checkpointing=True),
            "llama_3b_checkpointed": ours_alone(setup("llama-3b"), 1, checkpointing=True),
        },
    }
    hardware = platform.machine() if options.device == "cpu" else torch.cuda.get_device_name(options.device)
    report = {
        "hardware": hardware,
        "threads": torch.get_num_threads(),
        "dtype": dtype,
        "quick": quick,
        "versions": versions(),
    }
    for name in options.parts or PARTS[: 3 if quick else -1]:
        report[name] = found = parts[name]()
        if name == "train":
            report |= {"train_speedup": found["speedup"]["median"], "train_memory_ratio": found["memory_ratio"]}
        if name == "generate":
            report["generate_speedup"] = min(found[f"against_official_batch_{size}"]["median"] for size in (1, 32))
        write_json(options.json, report)
    print(json.dumps({key: value for key, value in report.items() if isinstance(value, float)}, indent=2))


if __name__ == "__main__":
    main()
