"""Torch's Adam, without its optimiser class, whose first use spends two seconds importing the compiler."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.adam import adam


class Adam:
    def __init__(
        self, parameters: Sequence[Tensor], betas: tuple[float, float] = (0.9, 0.999), eps: float = 1e-8
    ) -> None:
        self.parameters = list(parameters)
        self._means, self._squares = ([torch.zeros_like(each) for each in parameters] for _ in range(2))
        self._steps = [each.new_zeros((), dtype=torch.float32) for each in parameters]
        self._settings = {"beta1": betas[0], "beta2": betas[1], "eps": eps, "weight_decay": 0.0}

    @torch.no_grad()
    def descend(self, gradients: Sequence[Tensor], rate: float) -> None:
        """Change the parameters in place by one step."""
        adam(
            self.parameters,
            [each.contiguous() for each in gradients],
            self._means,
            self._squares,
            [],
            self._steps,
            fused=self.parameters[0].device.type in ("cpu", "cuda"),
            amsgrad=False,
            maximize=False,
            lr=rate,
            **self._settings,  # type: ignore[arg-type]
        )
