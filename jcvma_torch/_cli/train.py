"""`jcvma train`: cross-fit a small network on a table, as a config file describes."""

import argparse
import dataclasses
import json
import os
import shlex

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.yaml", help="the data, the network and how to train it")
    parser.add_argument("--head", choices=["linear", "ensemble"], help="the head, in place of the config's")
    parser.add_argument("--logdir", metavar="DIR", help="the run's folder, in place of the config's")
    parser.add_argument(
        "--predict", metavar="FILE", help="a table to predict; a finished run is not trained again"
    )
    parser.add_argument("--out", metavar="FILE", help="for --predict: a .csv, .xlsx or .parquet file")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a bar for each fold (default: on a terminal)",
    )


def run(args: argparse.Namespace) -> None:
    if (args.predict is None) != (args.out is None):
        raise ValueError("--predict and --out go together: give both")
    from .._core.config import load_config
    from .train_config import TrainConfig

    config = load_config(args.config, TrainConfig)
    config = dataclasses.replace(config, head=args.head or config.head)
    options.check_outputs([args.out], filter(None, [args.config, args.predict, config.data.file]))
    logdir = args.logdir or config.logdir
    X, encoding, y, written = config.data.load(config.seed)
    new_rows = None
    if args.predict is not None:
        new_rows = encoding.matrix(encoding.select(config.data.read(args.predict).remembering(written)))

    from ..lightning._cross_fit import is_first_rank

    try:
        fit = config.fit(X, y, encoding.groups, logdir, args.progress)
    except SystemExit as stop:  # Lightning's answer to Ctrl-C and to SIGTERM, whose status would be 0
        raise KeyboardInterrupt from stop
    if not is_first_rank():
        return
    if new_rows is not None:
        import pandas as pd

        from .._io import write_table

        names = [f"prediction_{level}" for level in config.tau] if config.tau[1:] else ["prediction"]
        predictions = fit.predict(new_rows).reshape(len(names), -1).sort(0).values.numpy()
        write_table(args.out, pd.DataFrame(predictions.T, columns=names))
    if args.json:
        fields = {name: getattr(fit, name).tolist() for name in ("cv_loss", "weights", "candidate_cv_loss")}
        about = {"rows": len(y), "tau": fit.tau, "p": fit.p, "candidates": fit.candidate_names}
        print(json.dumps(about | fields | {"logdir": logdir and os.fspath(logdir)}))
        return
    print(fit)
    if logdir:
        print(f"Saved in {logdir}. To see the curves: tensorboard --logdir {shlex.quote(os.fspath(logdir))}")
    if new_rows is not None:
        print(f"Wrote {len(new_rows):,} rows to {args.out}")
