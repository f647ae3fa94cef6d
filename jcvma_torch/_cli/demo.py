"""`jcvma demo`: the method on scikit-learn's bundled diabetes data, and the ensemble on a simulated table."""

import argparse

_TAU = 0.9
_SPLITS, _TRAINING_ROWS = 200, 100
_SIMULATED_ROWS = 500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="seeds the splits (default: 0)")


def run(args: argparse.Namespace) -> None:
    import numpy as np
    from sklearn.datasets import load_diabetes, make_friedman1

    from .._api.functions import jcvma, regress
    from .._core.loss import flexible_loss
    from .._estimators.ensemble import JCVMAEnsemble
    from .._estimators.regressor import JCVMARegressor

    frame, target = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    print(
        f"Diabetes progression after a year in {len(frame)} patients (Efron et al. 2004).\n"
        f"Predicting too low costs nine times as much as predicting too high, so tau = {_TAU}.\n",
        flush=True,
    )
    regressor = JCVMARegressor(tau=_TAU, random_state=args.seed).fit(frame, target.rename("progression"))
    print(regressor.summary(), end="\n\n", flush=True)

    X, y = frame.to_numpy(), target.to_numpy()
    rows = np.random.default_rng(args.seed).permuted(np.tile(np.arange(len(y)), (_SPLITS, 1)), axis=1)
    train, test = rows[:, :_TRAINING_ROWS], rows[:, _TRAINING_ROWS:]
    fits = {
        "JCVMA": jcvma(X[train], y[train], tau=_TAU, order="correlation", seed=args.seed),
        "largest model": regress(X[train], y[train], tau=_TAU),
        "least squares": regress(X[train], y[train], tau=0.5, p=2, smoothing=0),
    }
    losses = {
        name: flexible_loss(y[test] - fit.predict(X[test]).numpy(), _TAU).mean(-1).numpy()
        for name, fit in fits.items()
    }
    print(f"Held-out loss over {_SPLITS} random splits, each with {_TRAINING_ROWS} rows to fit")
    ours = losses["JCVMA"]
    for name, loss in losses.items():
        versus = f"{loss.mean() / ours.mean() - 1:+7.1%}, worse than JCVMA in {(loss > ours).sum()} splits"
        print(f"  {name:<14}{loss.mean():7.2f}  {'' if loss is ours else versus}".rstrip())

    print("\nWhere effects bend and interact, the ensemble does better. Friedman's (1991) simulated table:\n")
    X, y = make_friedman1(_SIMULATED_ROWS, noise=1, random_state=args.seed)
    print(JCVMAEnsemble(_TAU, random_state=args.seed).fit(X, y).summary())
    print("\nOn a table of your own: jcvma fit FILE --target COLUMN --cost-under 9 --cost-over 1 --ensemble")
