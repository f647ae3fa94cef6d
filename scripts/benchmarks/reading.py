"""What reading a table costs the commands, each run in a fresh process (Linux). Name sections to choose."""

import gzip
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

MEMORY_CAP = 1_500_000_000  # bytes of data, for the files that must be refused
REPEATS = 3  # of which the quickest counts, on both sides
JCVMA = [sys.executable, "-m", "jcvma_torch"]
FIT = ["--target", "y", "--p", "2"]
READ_CSV = """import sys, time, pandas
start = time.process_time()
pandas.read_csv(sys.argv[1])
print(time.process_time() - start)"""


class Cost(NamedTuple):
    seconds: float  # of CPU
    gigabytes: float
    status: int

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def cost(*arguments: str | Path, capped: bool = False) -> Cost:
    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))

    child = subprocess.Popen(
        [*JCVMA, *arguments], stdout=subprocess.DEVNULL, preexec_fn=cap if capped else None
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status and not capped:
        raise SystemExit(f"jcvma {arguments[0]} failed")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, status)


def table(path: Path, rows: int, columns: int = 21) -> Path:
    """Normal numbers with four decimals, written in parts: a child's peak memory starts from ours."""
    random, names = np.random.default_rng(0), [*(f"x{place}" for place in range(1, columns)), "y"]
    schema = pa.schema(dict.fromkeys(names, pa.float64()))
    with (pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter)(
        path, schema
    ) as writer:
        for start in range(0, rows, 50_000):
            part = random.normal(size=(columns, min(50_000, rows - start)))
            part[-1] += 1 / np.arange(1, columns) @ part[:-1]
            writer.write_table(pa.table(list(part.round(4)), names))
    return path


def million(folder: Path) -> None:
    small, large = table(folder / "small.csv", 100_000), table(folder / "large.csv", 1_000_000)
    model = folder / "model.json"
    ours = [min(cost("fit", path, *FIT, "--out", model) for _ in range(REPEATS)) for path in (small, large)]
    theirs = [
        min(float(subprocess.check_output([sys.executable, "-c", READ_CSV, path])) for _ in range(REPEATS))
        for path in (small, large)
    ]
    further, base = ours[1].seconds - ours[0].seconds, theirs[1] - theirs[0]
    print(f"fit, 1,000,000 rows of 21 columns ({large.stat().st_size / 1e6:.0f} MB): {ours[1]}")
    print(f"900,000 further rows: {further:.2f} s, {further / base:.1f} times read_csv's {base:.2f} s")
    print(f"predict them to CSV: {cost('predict', model, large, '--out', folder / 'out.csv')}")


def five_million(folder: Path) -> None:
    for name in ("large.csv", "large.parquet"):
        path, model = table(folder / name, 5_000_000, 20), folder / "model.json"
        print(f"fit, 5,000,000 rows of 20 columns, {path.suffix}: {cost('fit', path, *FIT, '--out', model)}")
        print(f"predict them to Parquet: {cost('predict', model, path, '--out', folder / 'out.parquet')}")


def workbook(folder: Path) -> None:
    small = table(folder / "small.csv", 20_000)
    pd.read_csv(small).to_excel(folder / "small.xlsx", index=False, engine="openpyxl")
    more = cost("fit", folder / "small.xlsx", *FIT).seconds - cost("fit", small, *FIT).seconds
    print(f"20,000 rows of 21 columns in xlsx: {more:.1f} s more than in CSV")


def refusals(folder: Path) -> None:
    with (folder / "10 GB.csv").open("wb") as file:
        file.truncate(10**10)
    for name, line in {
        "short lines": b"1," * 20 + b"1\n",
        "long lines": b"1," + b"a" * 99_997 + b"\n",
        "one line": b"1",
    }.items():
        (folder / f"5 GB of {name}.gz").write_bytes(gzip.compress(line * (10**7 // len(line))) * 500)
    numbers = pa.table({name: np.zeros(10**6, np.int8) for name in "abcdey"})
    texts = pa.table({"y": np.zeros(1000), "text": ["a" * 120_000] * 1000})
    packed = pa.ipc.IpcWriteOptions(compression="zstd")
    for name, rows in {"180 million cells": numbers, "3.6 GB of text": texts}.items():
        coding = (
            {}
            if rows is numbers
            else {"use_dictionary": False, "column_encoding": {"text": "DELTA_BYTE_ARRAY"}}
        )
        with (
            pyarrow.parquet.ParquetWriter(folder / f"{name}.parquet", rows.schema, **coding) as parquet,
            pa.ipc.new_file(folder / f"{name}.feather", rows.schema, options=packed) as feather,
        ):
            for _ in range(30):
                parquet.write_table(rows)
                feather.write_table(rows)
    for path in sorted(folder.iterdir()):
        spent = cost("fit", path, *FIT, capped=True)
        print(f"{path.name}: {'refused' if spent.status else 'NOT REFUSED'} after {spent}")


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    sys.stdout.reconfigure(line_buffering=True)
    # The last two raise our own peak memory, and so that of every later child.
    for section in sys.argv[1:] or ["million", "five_million", "workbook", "refusals"]:
        with tempfile.TemporaryDirectory() as scratch:
            globals()[section](Path(scratch))
