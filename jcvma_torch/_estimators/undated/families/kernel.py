"""Ridge fits of the additive terms together with a Matérn kernel, which lets columns interact.

The smooth kernel sees the columns. The rough one also sees the additive fit's own prediction, and takes
that fit's robust row weights, so the two err differently and average well.

The folds reuse the settings (scales and variances) that were learned on all rows. They are few and held near
their start, and docs/ensemble.md gives the measurement of what that costs in honesty.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._api.features import centres_factor, matern, nystrom
from ..evidence import STRIDE, Moments, apply, factor
from ..member import Kernel, Member
from ..sample import Sample, Split
from . import distance
from .additive import Additive, additive_fits, best_transform, robust_weight
from .distance import Settings

# Up to this many rows, each is a centre. On more, the time would grow as their cube, and these many are.
EXACT_ROWS, CENTRES = 4_000, 1_024
# A noisy table needs only these many, which shows in their having this many times its degrees of freedom.
FEW_CENTRES, SPARE = 256, 5
# The scales are learned from at most this many rows.
LEARNING_ROWS = 20_000
# The scales start at this power of the columns' relevance, with length 1. The second number is the `lead`'s.
RELEVANCE_POWER, LEAD_SCALE = 0.5, 0.3
# Random probes that estimate the kernel's degrees of freedom, and the doubt in its variance's last steps.
PROBES, DOUBT = 16, 0.3
# A term is left out if the additive fit expects it to explain less than this share of the noise.
NEGLIGIBLE = 3e-3
KERNEL_BLOCK = 2**17


def _exact(
    points: Tensor, terms: Tensor, z: Tensor, noise: Tensor, bumps: float, rough: bool, tune: bool
) -> tuple[Tensor, float]:
    """The dual solution for unit-variance `terms`, and the kernel's variance after one step if `tune`."""
    kernel, size = points.new_empty(len(z), len(z)), max(1, KERNEL_BLOCK // len(z))
    for rows, block in zip(points.split(size), kernel.split(size), strict=True):
        block.copy_(matern(rows, points, rough))

    def lower(keep: bool) -> Tensor:
        covariance = (kernel.addmm if keep else kernel.addmm_)(terms, terms.T, beta=bumps)
        covariance.diagonal().add_(noise)
        return factor(covariance, torch.finfo(z.dtype).eps)

    if tune:
        probes = torch.randn(len(z), PROBES, generator=torch.Generator().manual_seed(0)).sign()
        solved = torch.cholesky_solve(torch.cat([z[:, None], probes], 1), lower(keep=True))
        pulled = bumps * (kernel @ solved)
        found = solved[:, 0] @ pulled[:, 0] * len(z) / (solved[:, 0] @ z).clamp(min=1e-20)
        expected = (probes * pulled[:, 1:]).sum().clamp(min=0) / PROBES
        bumps *= float(((found + DOUBT) / (expected + DOUBT)).clamp(0.1, 10)) ** STRIDE
    return torch.cholesky_solve(z[:, None], lower(keep=False))[:, 0].double(), bumps


def _fit(
    sample: Sample, z: Tensor, split: Split, start: Additive, settings: Settings | None, rough: bool
) -> tuple[Tensor, Kernel, Settings]:
    """The terms' coefficients, the kernel, and the settings, which are learned unless they are given."""
    rows, train, learning = sample.rows, split.train, settings is None
    weight = robust_weight(rows.terms, z, start.coef, split) if rough else split.weight
    mean, fitted = z[train] @ weight / weight.sum(), apply(rows.terms, start.coef)[train]
    lead = start.coef * rough / fitted.std(correction=0).clamp(min=1e-6)
    used = (start.variance * weight.sum() > NEGLIGIBLE).nonzero()[:, 0]
    centred, noise, unit = (z[train] - mean).float(), (1 / weight).float(), start.variance[used].sqrt()
    part = torch.cat([sample.layout.input_part, torch.tensor([len(start.relevance)])])

    def scaled_terms(some: Tensor) -> Tensor:
        return (rows.terms[some][:, used] * unit.to(rows.terms.dtype)).float()

    if settings is None:
        scale = torch.nn.functional.normalize(start.relevance**RELEVANCE_POWER, dim=0)
        signal = min(max(float(centred.square().mean()) / start.noise, 1), 1e4)
        some, first = slice(LEARNING_ROWS), Settings(pad(scale, (0, 1), value=LEAD_SCALE), signal / 2, 0.5)
        inputs = Kernel(rough, torch.ones(()), lead, z[:0]).points(rows.at(train[some])).float()
        settings = distance.learn(
            first, inputs, part, scaled_terms(train[some]), centred[some], noise[some], rough
        )
    kernel = Kernel(rough, settings.scale[part[:-1]], lead * settings.scale[-1], z[:0])
    points, unit = kernel.points(rows).float(), unit * settings.terms**0.5

    def on_centres(count: int, bumps: float) -> tuple[Moments, Tensor, Tensor]:
        """Nyström's features after the terms: their moments and variances, and the centres' factor."""
        centres = points[train[:count]]
        upper = centres_factor(centres, rough)

        def features(some: Tensor) -> Tensor:
            return torch.cat([scaled_terms(some), nystrom(points[some], centres, upper, rough)], 1)

        moments = Moments.of(features, train, centred.double(), weight)
        is_bump = torch.arange(len(used) + len(centres)) >= len(used)
        return (
            moments,
            moments.tuned(torch.where(is_bump, bumps, 1.0).double(), is_bump.long(), 2, DOUBT),
            upper,
        )

    if learning and len(sample.y) > EXACT_ROWS:
        settings = settings._replace(centres=CENTRES)
    elif learning and len(train) > SPARE * FEW_CENTRES:
        moments, variance, _ = on_centres(FEW_CENTRES, settings.bumps)
        if SPARE * moments.freedom(variance)[1][len(used) :].sum() < FEW_CENTRES:
            settings = settings._replace(centres=FEW_CENTRES)

    coef = torch.zeros_like(start.coef)
    if settings.centres:
        moments, variance, upper = on_centres(settings.centres, settings.bumps)
        found, whitened = moments.coef(variance).split([1 + len(used), len(upper)])
        heights = torch.linalg.solve_triangular(upper.double(), whitened[:, None], upper=True)[:, 0]
    else:
        terms = pad(scaled_terms(train), (1, 0), value=1.0)
        tune = learning and len(train) > distance.STEP_ROWS
        dual, bumps = _exact(points[train], terms, centred, noise, settings.bumps, rough, tune)
        found, heights, settings = dual @ terms.double(), bumps * dual, settings._replace(bumps=bumps)
    coef[0], coef[1 + used] = mean + found[0], found[1:] * unit
    return coef, kernel._replace(heights=heights), settings


def kernel_members(sample: Sample, rough: bool) -> list[tuple[Member, Tensor]]:
    if not len(sample.layout.kind):
        return []
    transform = best_transform(sample)
    z, starts = transform.forward(sample.y), additive_fits(sample, transform)[0]
    shared: list[Settings] = []

    def fit(number: int, split: Split) -> tuple[Member, Tensor]:
        coef, bumps, settings = _fit(sample, z, split, starts[number], shared[0] if shared else None, rough)
        shared.append(settings)
        member = Member("rough" if rough else "kernel", transform, coef, bumps)
        return member, member.predict(
            sample.rows.at(split.test), sample.rows.at(split.train[: len(bumps.heights)])
        )

    return [sample.cross_fit(fit)]
