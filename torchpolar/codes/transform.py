"""x = u @ G, where G is the Kronecker power of [[1, 0], [1, 1]] in natural order."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar.kernels.cpu.encode import encode


def butterfly(u: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Apply (a, b) → (combine(a, b), b) along each of the log n binary digits of the position."""
    shape, half = u.shape, 1
    while half < shape[-1]:
        a, b = u.reshape(-1, 2, half).unbind(1)
        u = torch.stack([combine(a, b), b], 1)
        half *= 2
    return u.reshape(shape) if half > 1 else u.clone()


def encode_at(bits: Tensor, positions: Tensor, n: int) -> Tensor:
    """``u @ G`` modulo 2, where u holds the uint8 ``bits`` at ``positions`` and is zero elsewhere."""
    shape = *bits.shape[:-1], n
    if bits.device.type == "cpu":
        return encode(bits.unsqueeze(0).flatten(0, -2), positions, n).reshape(shape)
    return butterfly(bits.new_zeros(shape).index_copy(-1, positions, bits), torch.bitwise_xor)


def _length(u: Tensor) -> int:
    if _tensors.tensor("u", u).ndim == 0:
        raise ValueError("u must have shape [..., n], got a scalar")
    return _checks.length(int(u.shape[-1]), "the last dimension of u")


def polar_transform(u: Tensor) -> Tensor:
    """``u @ G`` modulo 2, for 0/1 of shape ``[..., n]`` and any dtype. It is its own inverse.

    >>> polar_transform(torch.tensor([0, 1, 0, 1])).tolist()
    [0, 0, 1, 1]
    """
    n = _length(u)
    x = encode_at(_tensors.bits("u", u), torch.arange(n, device=u.device), n)
    return _tensors.with_nan(x.to(u.dtype), u)


def integer_transform(u: Tensor, *, inverse: bool = False) -> Tensor:
    """``u @ G`` over the integers, or ``u @ G⁻¹``, for shape ``[..., n]``.

    Integers of any width give int64. Floats keep their dtype and pass gradients. Integer results
    that the dtype cannot hold are an error.

    >>> integer_transform(torch.tensor([0, 1, 0, 1])).tolist()
    [2, 2, 1, 1]
    """
    _length(u)
    combine = torch.sub if _checks.flag("inverse", inverse) else torch.add
    return _tensors.exactly(lambda values: butterfly(values, combine), u)
