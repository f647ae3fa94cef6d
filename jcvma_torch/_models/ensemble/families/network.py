"""Small networks, one for each fold, trained together as one batch of matrix products.

Each forecasts every level and the middle. A row's held-out forecast is that of the network which did not see
it, and a new row's is the mean of them all. Noise on the inputs is their regulariser (Bishop, 1995): much of
it suits a noisy target and little a precise one, so both kinds are members.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import silu

from ...._core.loss import elementwise_loss
from ..adam import Adam
from ..member import Fitted, Member
from ..rows import Rows, in_chunks
from ..sample import KEPT_MODELS, Sample
from ..transform import Transform
from .block import best_block_transform

# The standard deviation of the noise, beside inputs whose mean variance is 1.
BLOCK_NOISES = {"free": 0.4, "steady": 1.2}
# On embeddings a second hidden layer lowered the loss by up to a third, and half as many units again by 1%.
HIDDEN = 32
LEARNING_RATE, BATCH_ROWS = 0.008, 96
# Training may take the larger of this many steps and this many passes over the rows.
STEPS, EPOCHS = 400, 15
# The networks that are kept are a running mean of this share of the steps so far, which takes the place of a
# falling learning rate (Polyak and Juditsky, 1992).
AVERAGED_SHARE = 0.1
# The held-out loss is checked this often, on at most this many rows of each fold. Training stops once it has
# gone on for the last share beyond the best check.
CHECKS, CHECKED_ROWS, PATIENCE = 33, 1_024, 0.5
# Drawing fresh noise would take a fifth of the time, so each step takes a slice of this many rows of it.
NOISE_ROWS = 4_096


class NetworkMember(Member):
    """N networks with two hidden layers of H units, the second of which adds to the first."""

    scale: float  # of the inputs
    first: Tensor  # (inputs, N, H)
    first_bias: Tensor  # (N, H)
    second: Tensor  # (N, H, H)
    last: Tensor  # (N, H, T + 1)
    last_bias: Tensor  # (N, 1, T + 1)

    def forward(self, rows: Rows) -> Tensor:
        inputs = self.scale * rows.components
        layers = (self.first, self.first_bias, self.second, self.last, self.last_bias)
        return self.transform.back(_outputs(inputs, [each.to(inputs.dtype) for each in layers]).mean(0).T)


def _outputs(inputs: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """`(N, n, T + 1)` for inputs `(n, inputs)`."""
    first, first_bias, second, last, last_bias = layers
    side_by_side = torch.addmm(first_bias.flatten(), inputs, first.flatten(1))  # one product for all networks
    hidden = silu(side_by_side).unflatten(1, first_bias.shape).transpose(0, 1)
    return torch.baddbmm(last_bias, hidden + silu(hidden @ second), last)


def _own_outputs(inputs: Tensor, layers: Sequence[Tensor], network: int) -> Tensor:
    """`(n, T + 1)`: those of one network."""
    own = slice(network, network + 1)
    return _outputs(inputs, [layers[0][:, own], *(each[own] for each in layers[1:])])[0]


def network_members(sample: Sample) -> list[Fitted]:
    if not sample.rows.components.shape[1]:
        return []
    # A quantile of the logarithm is the logarithm of that quantile, but the same is not true of expectiles.
    transform = best_block_transform(sample) if sample.options.p == 1 else sample.transforms[0]
    return [_fit(sample, transform, name, noise) for name, noise in BLOCK_NOISES.items()]


def _fit(sample: Sample, transform: Transform, name: str, noise: float) -> Fitted:
    inputs = sample.rows.components
    scale = float(inputs[: 4 * CHECKED_ROWS].square().mean().rsqrt())
    turns = sample.rotation(KEPT_MODELS)
    tests = [split.test for split in turns]
    weights = torch.stack(
        [torch.zeros_like(sample.y).index_copy_(0, each.train, each.weight) for each in turns]
    )
    layers = _train(sample, inputs, scale, transform(sample.y).float(), weights.float(), tests, noise)

    def held_out(network: int) -> tuple[Tensor, Tensor]:
        outputs = in_chunks(
            lambda rows: _own_outputs(scale * inputs[rows], layers, network).T, tests[network]
        )
        return tests[network], outputs.double()

    name = transform.describe(f"{name} network")
    first, first_bias, second, last, last_bias = layers
    member = NetworkMember(
        family="network",
        transform=transform,
        levelled=(f"{name}, at its own level",),
        middles=(name,),
        scale=scale,
        first=first,
        first_bias=first_bias,
        second=second,
        last=last,
        last_bias=last_bias,
    )
    return Fitted(member, transform.back(sample.held_out(map(held_out, range(len(tests))))))


def _train(
    sample: Sample,
    inputs: Tensor,
    scale: float,
    z: Tensor,
    weights: Tensor,
    tests: list[Tensor],
    noise: float,
) -> list[Tensor]:
    """Each network's layers at the step where the others' held-out loss was least: its own stays honest."""
    generator, (n, width), levels = sample.generator(), inputs.shape, z.new_tensor([*sample.levels, 0.5])

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=z.dtype, device="cpu").to(z.device)

    def loss(outputs: Tensor, rows: Tensor, weight: Tensor) -> Tensor:
        return (elementwise_loss(z[rows, None] - outputs, levels, sample.options.p).mean(-1) * weight).sum(-1)

    count = len(tests)
    layers = [  # scaled as torch's own linear layers are, and starting near the target's own levels
        normal(width, count, HIDDEN) / (3 * width) ** 0.5,
        z.new_zeros(count, HIDDEN),
        normal(count, HIDDEN, HIDDEN) / HIDDEN**0.5,
        normal(count, HIDDEN, len(levels)) / (10 * HIDDEN) ** 0.5,
        z[: 4 * CHECKED_ROWS].quantile(levels).repeat(count, 1, 1),
    ]
    averaged, best = [each.clone() for each in layers], [each.clone() for each in layers]
    optimiser, noises = Adam([each.requires_grad_() for each in layers]), noise * normal(NOISE_ROWS, width)
    checked = torch.stack(
        [test[torch.arange(min(CHECKED_ROWS, max(map(len, tests)))) % len(test)] for test in tests]
    )
    checked_inputs = scale * inputs[checked]

    batch_rows = min(BATCH_ROWS, n)
    steps = max(STEPS, EPOCHS * n // batch_rows)
    batches = torch.randint(n, (steps, batch_rows), generator=generator, device="cpu").to(z.device)
    offsets = torch.randint(NOISE_ROWS - batch_rows, (steps,), generator=generator, device="cpu").tolist()
    best_loss, best_step, interval = z.new_full((count,), torch.inf), 0, steps // CHECKS
    for step, (rows, offset) in enumerate(zip(batches, offsets, strict=True), 1):
        noisy = noises[offset : offset + batch_rows].add(inputs[rows], alpha=scale)
        with torch.enable_grad():
            total = loss(_outputs(noisy, layers), rows, weights[:, rows]).sum()
        optimiser.descend(torch.autograd.grad(total, layers), LEARNING_RATE)
        for mean, layer in zip(averaged, layers, strict=True):
            mean.lerp_(layer, min(1 / (AVERAGED_SHARE * step + 3), 1))
        if step % interval == 0:
            outputs = [_own_outputs(own, averaged, network) for network, own in enumerate(checked_inputs)]
            losses = loss(torch.stack(outputs), checked, sample.weight[checked]).float()
            is_better = (others := losses.sum() - losses) < best_loss
            best_loss, best_step = others.minimum(best_loss), step if is_better.any() else best_step
            best[0][:, is_better] = averaged[0][:, is_better]
            for kept, new in zip(best[1:], averaged[1:], strict=True):
                kept[is_better] = new[is_better]
            if step > (1 + PATIENCE) * best_step + 3 * interval:
                break
    return best
