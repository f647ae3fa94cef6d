"""Small networks, one for each fold, trained together as one batch of matrix products.

Each forecasts every level and the middle. A row's held-out forecast is that of the network which did not see
it, and a new row's is the mean of them all. Noise on the inputs is their regulariser (Bishop, 1995): much of
it suits a noisy target and little a precise one, so both kinds are members.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from ...._core.loss import elementwise_loss
from ...part import rounded_for_storage
from ..adam import Adam
from ..member import Fitted, Member
from ..rows import RowForms, in_chunks
from ..sample import KEPT_MODELS, Sample, Split
from ..transform import Transform, joint_transform
from .block import best_block_transforms


class Recipe(NamedTuple):
    noise: float  # its standard deviation, beside inputs whose mean variance is 1
    hidden: int  # units in each layer
    steps: int  # the most that training may take, unless `EPOCHS` passes over the rows are more


# On embeddings a second hidden layer lowered the loss by up to a third, and half as many units again by 1%.
RECIPES = {"free": Recipe(0.4, 32, 400), "steady": Recipe(1.2, 32, 400)}
# Several targets have more to learn, and hold each other back from following their noise.
JOINT_RECIPES = {"free": Recipe(0.1, 64, 800), "steady": Recipe(0.8, 48, 400)}
LEARNING_RATE, BATCH_ROWS, EPOCHS = 0.008, 96, 15
# The networks that are kept are a running mean of this share of the steps so far, which takes the place of a
# falling learning rate (Polyak and Juditsky, 1992).
AVERAGED_SHARE = 0.1
# The held-out loss is checked this often, on at most this many rows of each fold. Training stops once it has
# gone on for the last share beyond the best check.
CHECKS, CHECKED_ROWS, PATIENCE = 33, 1_024, 0.5
# Drawing fresh noise would take a fifth of the time, so each step takes a slice of this many rows of it.
NOISE_ROWS = 4_096


class Layers(NamedTuple):
    """N networks with two hidden layers of H units, the second of which adds to the first."""

    first: Tensor  # (inputs, N, H)
    first_bias: Tensor  # (N, H)
    second: Tensor  # (N, H, H)
    last: Tensor  # (N, H, outputs)
    last_bias: Tensor  # (N, 1, outputs)

    def outputs(self, inputs: Tensor) -> Tensor:
        """`(N, n, outputs)` for inputs `(n, inputs)`. One product serves the first layers of all networks."""
        side_by_side = torch.addmm(self.first_bias.flatten(), inputs, self.first.flatten(1))
        hidden = silu(side_by_side).reshape(-1, *self.first_bias.shape).transpose(0, 1)
        return torch.baddbmm(self.last_bias, hidden + silu(hidden.bmm(self.second)), self.last)

    def of_network(self, network: int) -> "Layers":
        own = slice(network, network + 1)
        return Layers(self.first[:, own], *(each[own] for each in self[1:]))


class NetworkMember(Member):
    """The mean of the networks of `Layers`. Their outputs are each level and the middle, for each target."""

    scale: float  # of the inputs
    first: Tensor
    first_bias: Tensor
    second: Tensor
    last: Tensor
    last_bias: Tensor
    targets: int = 1

    def forward(self, rows: RowForms) -> Tensor:
        layers = Layers(self.first, self.first_bias, self.second, self.last, self.last_bias)
        outputs = layers.outputs(self.scale * rows.components).mean(0).T
        return self.transform.back(_by_target(outputs, self.targets))


def _by_target(outputs: Tensor, targets: int) -> Tensor:
    """`(T + 1, [D,] n)` from `(outputs, n)`."""
    return outputs if targets == 1 else outputs.unflatten(0, (-1, targets))


def network_members(samples: Sequence[Sample]) -> list[Fitted]:
    """Several targets share the hidden layers."""
    first = samples[0]
    if not first.rows.components.shape[1]:
        return []
    # A quantile of the logarithm is the logarithm of that quantile, but the same is not true of expectiles.
    own_scales = [sample.transforms[0] for sample in samples]
    transform = joint_transform(best_block_transforms(samples) if first.options.p == 1 else own_scales)
    z = transform(torch.stack([sample.y for sample in samples])).T.float()
    recipes = JOINT_RECIPES if first.is_joint else RECIPES
    return [_fit(first, transform, z, name, recipe) for name, recipe in recipes.items()]


def _fit(sample: Sample, transform: Transform, z: Tensor, name: str, recipe: Recipe) -> Fitted:
    """To targets `z` `(n, D)` on the transform's scale."""
    inputs = sample.rows.components
    scale = float(inputs[: 4 * CHECKED_ROWS].square().mean().rsqrt())
    turns = sample.rotation(KEPT_MODELS)
    layers = Layers(*map(rounded_for_storage, _train(sample, scale, z, turns, recipe)))

    def held_out(network: int) -> tuple[Tensor, Tensor]:
        own = layers.of_network(network)
        outputs = in_chunks(lambda rows: own.outputs(scale * inputs[rows])[0].T, turns[network].test)
        return turns[network].test, _by_target(outputs.double(), z.shape[1])

    name = transform.describe(f"{name} network")
    member = NetworkMember(
        family="network",
        transform=transform,
        levelled=(f"{name}, at its own level",),
        middles=(name,),
        scale=scale,
        targets=z.shape[1],
        **layers._asdict(),
    )
    return Fitted(member, transform.back(sample.held_out(map(held_out, range(len(turns))))))


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    return drawn.to(torch.get_default_device())


def _first_layers(
    generator: torch.Generator, shape: tuple[int, int, int], z: Tensor, levels: Tensor
) -> Layers:
    """Scaled as torch's own linear layers are, and starting near the targets' own levels."""
    width, count, hidden = shape
    return Layers(
        first=_normal(generator, width, count, hidden) / (3 * width) ** 0.5,
        first_bias=z.new_zeros(count, hidden),
        second=_normal(generator, count, hidden, hidden) / hidden**0.5,
        last=_normal(generator, count, hidden, len(levels) * z.shape[1]) / (10 * hidden) ** 0.5,
        last_bias=z[: 4 * CHECKED_ROWS].quantile(levels, dim=0).flatten().repeat(count, 1, 1),
    )


def _train(sample: Sample, scale: float, z: Tensor, turns: list[Split], recipe: Recipe) -> Layers:
    """Each network's layers at the step where the others' held-out loss was least: its own stays honest."""
    inputs = sample.rows.components
    n, width = inputs.shape
    generator = sample.generator()
    levels = z.new_tensor([*sample.levels, 0.5])
    weights = z.new_zeros(len(turns), n)
    for own, split in zip(weights, turns, strict=True):
        own[split.train] = split.weight.float()

    def loss(outputs: Tensor, rows: Tensor, weight: Tensor) -> Tensor:
        residual = z[rows, None] - outputs.unflatten(-1, (len(levels), -1))
        return (elementwise_loss(residual, levels[:, None], sample.options.p).mean((-2, -1)) * weight).sum(-1)

    layers = _first_layers(generator, (width, len(turns), recipe.hidden), z, levels)
    averaged = Layers(*(each.clone() for each in layers))
    best = Layers(*(each.clone() for each in layers))
    optimiser = Adam([each.requires_grad_() for each in layers])
    noises = recipe.noise * _normal(generator, NOISE_ROWS, width)
    places = torch.arange(min(CHECKED_ROWS, max(len(split.test) for split in turns)))
    checked = torch.stack([split.test[places % len(split.test)] for split in turns])
    checked_inputs = scale * inputs[checked]

    batch_rows = min(BATCH_ROWS, n)
    steps = max(recipe.steps, EPOCHS * n // batch_rows)
    batches = torch.randint(n, (steps, batch_rows), generator=generator, device="cpu").to(z.device)
    offsets = torch.randint(NOISE_ROWS - batch_rows, (steps,), generator=generator, device="cpu").tolist()
    interval = steps // CHECKS
    best_loss = z.new_full((len(turns),), torch.inf)
    best_step = 0
    for step, (rows, offset) in enumerate(zip(batches, offsets, strict=True), 1):
        noisy = noises[offset : offset + batch_rows].add(inputs[rows], alpha=scale)
        with torch.enable_grad():
            total = loss(layers.outputs(noisy), rows, weights[:, rows]).sum()
        optimiser.descend(torch.autograd.grad(total, layers), LEARNING_RATE)
        for mean, layer in zip(averaged, layers, strict=True):
            mean.lerp_(layer, min(1 / (AVERAGED_SHARE * step + 3), 1))
        if step % interval:
            continue
        outputs = [averaged.of_network(network).outputs(own) for network, own in enumerate(checked_inputs)]
        losses = loss(torch.cat(outputs), checked, sample.weight[checked]).float()
        others_loss = losses.sum() - losses
        is_better = others_loss < best_loss
        best_loss = others_loss.minimum(best_loss)
        if is_better.any():
            best_step = step
            _copy_networks(averaged, best, is_better)
        if step > (1 + PATIENCE) * best_step + 3 * interval:
            break
    return best


def _copy_networks(source: Layers, destination: Layers, chosen: Tensor) -> None:
    destination.first[:, chosen] = source.first[:, chosen]
    for kept, new in zip(destination[1:], source[1:], strict=True):
        kept[chosen] = new[chosen]
