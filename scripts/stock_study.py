"""The paper's stock study: forecast next month's excess return from the Welch-Goyal predictors.

    python scripts/stock_study.py PredictorData2022.xlsx [--out results.csv]

The workbook is Amit Goyal's update of the data of Welch and Goyal (2008), from his website.
A CSV of its Monthly sheet works too.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from jcvma_torch._cli.options import check_outputs
from jcvma_torch._core.names import find
from jcvma_torch._io import ReadOptions, read_table, write_table
from jcvma_torch.studies import backtest

SOURCES = ["yyyymm", "Index", "D12", "E12", "b/m", "ntis", "tbl", "lty", "ltr", "AAA", "BAA", "corpr", "infl"]
SOURCES += ["svar", "Rfree", "CRSP_SPvw"]


def load(path: Path, first: int = 195001, last: int = 201012) -> tuple[pd.DataFrame, pd.Series]:
    """The 14 predictors of each month, and the next month's excess return."""
    table = read_table(path, ReadOptions(sheet="Monthly" if path.suffix.lower() == ".xlsx" else None))
    raw = table.values({find(name, table.names): "number" for name in SOURCES}).set_axis(SOURCES, axis=1)
    raw = raw.set_index(raw["yyyymm"].astype(int))
    if (np.diff(raw.index // 100 * 12 + raw.index % 100) != 1).any():
        raise ValueError(f"the months of {path} must follow one another, oldest first")
    excess = raw["CRSP_SPvw"] - raw["Rfree"]
    columns = {
        "dividend_price": np.log(raw["D12"] / raw["Index"]),
        "dividend_yield": np.log(raw["D12"] / raw["Index"].shift()),
        "earnings_price": np.log(raw["E12"] / raw["Index"]),
        **{name: raw[name] for name in ("b/m", "ntis", "tbl", "lty", "ltr", "infl", "svar")},
        "default_yield_spread": raw["BAA"] - raw["AAA"],
        "default_return_spread": raw["corpr"] - raw["ltr"],
        "excess_return": excess,
        "smoothed_earnings_price": raw["E12"].rolling(10).mean() / raw["Index"],  # trailing: no look ahead
        "target": excess.shift(-1),
    }
    frame = pd.DataFrame(columns).loc[first:last]
    if frame.isna().any(axis=None):
        month, name = frame.isna().stack().idxmax()
        raise ValueError(f"{name} has no value in {month}: choose other months with --first and --last")
    return frame.drop(columns="target"), frame["target"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workbook", type=Path)
    parser.add_argument("--first", type=int, default=195001, metavar="YYYYMM", help="default: %(default)s")
    parser.add_argument("--last", type=int, default=201012, metavar="YYYYMM", help="default: %(default)s")
    parser.add_argument("--window", type=int, nargs="+", default=[60, 240], help="months (default: 60 240)")
    parser.add_argument(
        "--order-on", choices=["train", "all"], default="train", help="'all' is the paper's, and looks ahead"
    )
    parser.add_argument("--out", metavar="TABLE.csv", help="save the results, with standard errors")
    args = parser.parse_args()
    try:
        check_outputs([args.out], [args.workbook])
        X, y = load(args.workbook, args.first, args.last)
        levels = [0.05, 0.1, 0.5, 0.9, 0.95]
        result = backtest(
            X, y, window=args.window, tau=levels, p=[1, 2], order_on=args.order_on, progress=True
        )
        if args.out:
            write_table(args.out, result.table)
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
    print(result)


if __name__ == "__main__":
    main()
