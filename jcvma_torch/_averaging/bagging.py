"""The row weights of the bags: a Bayesian bootstrap (Rubin, 1981), balanced over the bags."""

import numpy as np
import torch
from torch import Tensor

MAX_DRAWS = 2**27


def bag_draws(bags: int, n: int, seed: int | None, device: torch.device) -> Tensor:
    """`(bags, n)`: each bag's factor on each row's weight.

    The exponential distribution is cut into `bags` equally likely parts, and each row takes the parts' means
    in a random order of its own. So every row has a mean factor of 1, and few bags do the work of many.
    """
    if bags * n > MAX_DRAWS:
        raise ValueError(f"bagging is limited to {MAX_DRAWS:,} bags times rows, got {bags:,} x {n:,}")
    beyond = np.arange(bags, 0, -1) / bags  # the probability beyond each part's lower end
    tails = np.append(beyond * (1 - np.log(beyond)), 0)  # the part of the mean that lies there
    means = -bags * np.diff(tails)
    generator = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")) if seed is None else seed)
    draws = generator.permuted(np.tile(means, (n, 1)), axis=1)
    return torch.from_numpy(np.ascontiguousarray(draws.T)).to(device)
