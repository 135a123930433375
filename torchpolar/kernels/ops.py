"""Registering kernels as torch operators, which ``torch.compile`` treats as opaque calls."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

_LIBRARY = torch.library.Library("torchpolar", "FRAGMENT")

_Function = TypeVar("_Function", bound=Callable[..., Any])


def cpu_op(fake: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Register a typed function as ``torchpolar::<name>``. ``fake`` gives the shapes of its results.

    ``torch.library.custom_op`` would do the same, but it imports the compiler on its first call,
    which adds over a second to every program's start.
    """

    def register(function: _Function) -> _Function:
        name = function.__name__
        _LIBRARY.define(name + torch.library.infer_schema(function, mutates_args=()))
        _LIBRARY.impl(name, function, "CPU")
        torch.library.register_fake(f"torchpolar::{name}", fake, lib=_LIBRARY)
        return cast(_Function, getattr(torch.ops.torchpolar, name).default)

    return register


def sc_shapes(llr: Tensor, kinds: Tensor, taps: Tensor, positions: Tensor, *_: bool) -> tuple[Tensor, Tensor]:
    """Empty results of an SC operator: the bits, and whether each frame passed its checks."""
    return llr.new_empty(llr.shape[0], positions.shape[0]), llr.new_empty(llr.shape[0], dtype=torch.bool)


def view(tensor: Tensor) -> np.ndarray:
    """A tensor as a contiguous array, without a copy where it already is one."""
    return tensor.contiguous().numpy(force=True)
