"""One self-contained HTML page that explains a fit."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .._core import __version__
from .._core.files import atomic_path
from .._core.levels import shown_places
from .._estimators.summary import loss_name
from .._estimators.undated.summary import remarks
from . import explanations, figures, history
from .calibration import Errors, share_below
from .intervals import coefficients

# Text stays text, so the browser finds a font for any script; the salt makes the page repeatable.
_SVG_STYLE: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "jcvma", "text.usetex": False}
# For each kind of model, the figures of its own template.
_DRAWINGS: dict[str, dict[str, Callable[[Any, Figure], object]]] = {
    "linear": {
        "weights": lambda model, figure: figures.weights(model, ax=figure.subplots()),
        "cv_loss": lambda model, figure: figures.cv_loss(model, ax=figure.subplots()),
    },
    "ensemble": {"importances": explanations.importances, "effects": explanations.effects},
}


def write_report(
    path: str, regressor: Any, oof: np.ndarray, y: np.ndarray, weight: np.ndarray | None, **about: Any
) -> None:
    """Write the page of a fit, from its held-out forecasts. `about` has `source`, `folds` and `notes`."""
    model = regressor._model
    if model.KIND == "dated":
        script = files(__package__).joinpath("dated.js").read_text("utf-8")
        about |= {"dated": history.describe(model, regressor._validation), "script": script}
        about["script_hash"] = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    shown, p, oof = shown_places(model.levels), model.settings["p"], oof.reshape(len(y), -1)
    levels, few = [model.levels[place] for place in shown], oof[:, shown]
    images = {
        "calibration": _image(lambda on: figures.calibration(y, few, tau=levels, p=p, ax=on.subplots()))
    }
    if len(shown) < len(model.levels):
        images["fan"] = _image(lambda on: figures.fan(y, oof, model.levels, on.subplots()))
    else:
        images["predictions"] = _image(lambda on: figures.predictions(y, oof, tau=levels, ax=on.subplots()))
    images |= {name: _image(partial(draw, regressor)) for name, draw in _DRAWINGS.get(model.KIND, {}).items()}
    if model.KIND == "dated":
        images["history"] = _image(partial(history.first_series, about["dated"]))
    if about.get("intervals") is not None:
        images["intervals"] = _image(lambda on: coefficients(about["intervals"], figure=on))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"number": _number, "percent": "{:.1%}".format}
    page = environment.get_template(f"{model.KIND}.html").render(
        model=model,
        levels=levels,
        p=p,
        loss=loss_name(p),
        summary=regressor.summary(),
        shares=[share_below(y, predicted, p, weight) for predicted in few.T],
        shares_above=[share_below(-y, -predicted, p, weight) for predicted in few.T],
        shown=shown,
        errors=Errors.of(y, oof, model.levels, weight),
        remarks=remarks(model) if model.KIND == "ensemble" else [],
        images=images,
        version=__version__,
        **about,
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def _image(draw: Callable[[Figure], object]) -> str:
    """A data address for an `img`, inside which an SVG can run nothing."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SVG_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure(figsize=(7.6, 3.9), layout="constrained")
        draw(figure)
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
