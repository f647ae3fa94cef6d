"""One self-contained HTML page that explains a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .._core import __version__
from .._core.files import atomic_path
from .._estimators.regressor import JCVMARegressor
from .._estimators.summary import loss_name
from . import figures
from .calibration import share_below

# Text stays text, so the browser finds a font for any script; the salt makes the page repeatable.
_SVG_STYLE: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "jcvma", "text.usetex": False}


def write_report(
    path: str, regressor: JCVMARegressor, y: np.ndarray, weight: np.ndarray | None, **about: Any
) -> None:
    """Write the page for a regressor just fitted to `y`. `about` holds its `source`, `folds` and `notes`."""
    model, oof = regressor._model, regressor.oof_prediction_
    levels, p = model.levels, model.settings["p"]
    drawings: dict[str, Callable[[Any], object]] = {
        "weights": lambda ax: figures.weights(regressor, ax=ax),
        "cv_loss": lambda ax: figures.cv_loss(regressor, ax=ax),
        "predictions": lambda ax: figures.predictions(y, oof, tau=levels, ax=ax),
        "calibration": lambda ax: figures.calibration(y, oof, tau=levels, p=p, ax=ax),
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"number": _number, "percent": "{:.1%}".format}
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        model=model,
        levels=levels,
        p=p,
        loss=loss_name(p),
        summary=regressor.summary(),
        candidates=[
            ", ".join(columns) or label
            for columns, label in zip(model.candidate_columns, model.candidate_labels, strict=True)
        ],
        shares=[share_below(y, predicted, p, weight) for predicted in np.atleast_2d(oof.T)],
        images={name: _image(draw) for name, draw in drawings.items()},
        version=__version__,
        **about,
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def _image(draw: Callable[[Any], object]) -> str:
    """A data address for an `img`, inside which an SVG can run nothing."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SVG_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure(figsize=(7.6, 3.9), layout="constrained")
        draw(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
