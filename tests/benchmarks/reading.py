"""The time and the memory of `load_examples` on invented reasoning traces: `python -m tests.benchmarks.reading`."""

import argparse
import csv
import json
import os
import random
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet as pq

MEASURE = """
import resource, sys, time
from latent_cot import load_examples
load_examples([{"question": "q", "answer": 1}])
def peak():
    return int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
before, start = peak(), time.process_time()
load_examples(sys.argv[1])
print(time.process_time() - start, (peak() - before) / 1e3)
"""


def rows(megabytes):
    """About 10 kB each."""
    draw = random.Random(0)
    for _ in range(megabytes * 100):
        lines = (
            f"Next we add {draw.random():.6f} to the total, and check it against {draw.random():.6f}."
            for _ in range(147)
        )
        yield {
            "problem": f"What is {draw.random()}?",
            "response": "<think>{}</think>\\boxed{{4}}".format("\n".join(lines)),
        }


def write(path, megabytes):
    if path.suffix == ".parquet":
        return pq.write_table(pa.Table.from_pylist(list(rows(megabytes))), path)
    with path.open("w", newline="") as file:
        if path.suffix == ".csv":
            (writer := csv.DictWriter(file, ["problem", "response"])).writeheader()
            writer.writerows(rows(megabytes))
        elif path.suffix == ".json":
            json.dump(list(rows(megabytes)), file)
        else:
            file.writelines(json.dumps(row) + "\n" for row in rows(megabytes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, nargs="+", default=[50, 500])
    print("| Format | Text, MB | File, MB | CPU s | Peak above the imports, MB |\n|---|---|---|---|---|")
    for suffix in ("jsonl", "json", "csv", "parquet"):
        for size in parser.parse_args().megabytes:
            with TemporaryDirectory() as folder:
                write(path := Path(folder, f"traces.{suffix}"), size)
                env = os.environ | {"HF_DATASETS_CACHE": folder}
                seconds, peak = map(
                    float, subprocess.check_output([sys.executable, "-c", MEASURE, path], env=env).split()
                )
                print(
                    f"| {suffix} | {size} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} | {peak:.0f} |", flush=True
                )
