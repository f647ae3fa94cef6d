"""Functions that ONNX or Apple's device lacks, each spelt out in those that it has."""

import math

import torch
from torch import Tensor

from .._core.inputs import NO_FLOAT64


def _is_for_onnx() -> bool:
    return (torch.compiler.is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export()


def asinh(values: Tensor) -> Tensor:
    if _is_for_onnx():  # onnxruntime has it for float32 alone
        return values.sign() * (values.abs() + (values.square() + 1).sqrt()).log()
    return values.asinh()


def sinh(values: Tensor) -> Tensor:
    if _is_for_onnx():
        return (values.exp() - (-values).exp()) / 2
    return values.sinh()


def count_below(rising: Tensor, values: Tensor) -> Tensor:
    """How many of `rising` `([K,] m)` lie below each of the values `([K,] ...)`."""
    if _is_for_onnx():
        return (rising[..., None, :] < values[..., None]).sum(-1)
    return torch.searchsorted(rising, values.detach())


def normal_quantile(levels: Tensor) -> Tensor:
    if levels.device.type in NO_FLOAT64:  # it loses digits only at levels below about 1e-4
        return math.sqrt(2) * (2 * levels - 1).erfinv()
    return torch.special.ndtri(levels)
