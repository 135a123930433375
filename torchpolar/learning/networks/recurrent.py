"""A syndrome network for any binary linear code, whose iterations share their weights."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpolar import _checks, _tensors
from torchpolar._modules import Configured
from torchpolar.codes import BinaryCode
from torchpolar.codes.binary_matrix import parities
from torchpolar.codes.immutable import device_of
from torchpolar.codes.light_checks import light_checks
from torchpolar.codes.matrices import MatrixPlan
from torchpolar.decoders.binary.word import SoftWordDecoder
from torchpolar.decoders.options import MAX_ITERATIONS
from torchpolar.learning.networks.perceptron import LLR_SCALE, MAX_HIDDEN

MAX_NODES = 2048  # of bits, and of checks
_LARGEST_LLR = 30.0  # that the network is shown
_SURE = 2.0  # a frame stops at a codeword whose LLRs are all at least this large
_VALUES_AT_ONCE = 2**20  # frames × bits × width, when no gradient is kept


class _State(NamedTuple):
    """Each field has its frames in the second dimension from the end."""

    sizes: Tensor
    """``[frames, n]``: the sizes of the channel's LLRs."""
    syndrome: Tensor
    """uint8 ``[frames, checks]``: that of their signs."""
    margins: Tensor
    """``[frames, n]``: the LLR that each sign is right."""
    unsatisfied: Tensor
    """uint8 ``[frames, checks]``: the syndrome once the signs with a negative margin are flipped."""
    bits: Tensor
    """``[width, frames, n]``: a vector for each bit."""
    checks: Tensor
    """``[width, frames, checks]``: a vector for each check."""


class RecurrentDecoder(SoftWordDecoder, Configured):
    """A network that finds the wrong signs of a frame from the sizes of its LLRs and their syndrome.

    Each bit and each parity check holds a vector. In an iteration the checks read the bits through learned
    matrices, which start as the parity-check matrix, and the bits read the checks and estimate their LLRs.
    Each check also sees whether the last estimate satisfies it. A frame stops at a codeword of which the
    network is sure, and one that arrives as a codeword is left as it is.

    The checks are light words of the dual code, with all their shifts if the code is cyclic, quasi-cyclic or
    polar. Entries that a shift exchanges share a weight, so the decoder commutes with the shifts.
    ``decoder(llr)`` gives the message, ``decoder.soft(llr)`` the codeword's LLRs with gradients, and
    ``decoder.codeword(llr)`` their signs.

    Args:
        iterations: The most that a frame gets.
        width: The size of a vector.
        heads: The number of matrices in each direction, which must divide ``width``.
        checks: Take further light checks until there are this many. By default, as in the code's own matrix.
        training_iterations: The most that a frame gets in ``loss``, if fewer than ``iterations``.

    >>> from torchpolar import load_code
    >>> RecurrentDecoder(load_code("benchmark-bch-63-51")).soft(torch.ones(5, 63)).shape
    torch.Size([5, 63])
    """

    _OPTIONS = ("iterations", "width", "heads", "checks", "training_iterations")
    check_matrix: Tensor
    orbits: Tensor

    def __init__(
        self,
        code: BinaryCode,
        iterations: int = 10,
        width: int = 24,
        *,
        heads: int = 4,
        checks: int | None = None,
        training_iterations: int | None = None,
    ) -> None:
        super().__init__(code)
        _checks.integer("the code's length", code.n, 1, MAX_NODES)
        self.iterations = _checks.integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.width = _checks.integer("width", width, 1, MAX_HIDDEN)
        self.heads = _checks.integer("heads", heads, 1)
        self.checks = None if checks is None else _checks.integer("checks", checks, 1, MAX_NODES)
        trained = self.iterations if training_iterations is None else training_iterations
        self.training_iterations = _checks.integer("training_iterations", trained, 1, self.iterations)
        if self.width % self.heads:
            raise ValueError(f"heads must divide width, got {heads} heads for a width of {width}")
        if code.k == code.n:
            raise ValueError(f"a code with k = n = {code.n} has no parity checks to decode with")
        matrix, orbits = light_checks(code, self.checks)
        # They are saved with the weights, which fit no other choice of checks.
        self.register_buffer("check_matrix", torch.from_numpy(matrix))
        self.register_buffer("orbits", torch.from_numpy(orbits).int())
        self.to_checks = nn.Parameter(0.02 * torch.randn(self.heads, orbits.max() + 1))
        self.to_bits = nn.Parameter(0.02 * torch.randn(self.heads, orbits.max() + 1))
        self.embed, self.readout = _Linear(2, self.width), _Linear(self.width, 1, scale=0.1)
        self.check_cell, self.bit_cell = _Cell(self.width, 3), _Cell(self.width, 4)
        self.to(device_of(code))

    def loss(self, llr: Tensor, word: Tensor) -> Tensor:
        """For each frame, the cross-entropy of the bits of ``word``, summed over the frame's iterations."""
        plan = self._matrices()
        linear = self._linear_llrs(plan, self._frames(llr))
        is_wrong = (linear < 0) != (word.reshape(linear.shape) != plan.offset)
        losses = linear.new_zeros(len(linear))
        for frames, going, margins in self._iterations(linear, self.training_iterations):
            each = nn.functional.softplus(torch.where(is_wrong[frames], margins, -margins)).sum(-1)
            losses = losses.index_add(0, frames, each * going)
        return losses.reshape(llr.shape[:-1])

    def _word_llrs(self, plan: MatrixPlan, llr: Tensor) -> Tensor:
        step = max(1, _VALUES_AT_ONCE // (self.width * self.code.n))
        parts = llr.split(step) if _tensors.can_read(llr) and not torch.is_grad_enabled() else [llr]
        return torch.cat([self._decode(part) for part in parts])

    def _decode(self, llr: Tensor) -> Tensor:
        found = llr.abs()
        for frames, going, margins in self._iterations(llr, self.iterations):
            found = found.index_copy(0, frames, torch.where(going[:, None], margins, found[frames]))
        return torch.where(llr < 0, -found, found)

    def _iterations(self, llr: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """After each: the numbers of the frames that it worked on, which of them count, and their margins.

        On the CPU a frame that has stopped is left out. Elsewhere it stays, and no longer counts.
        """
        can_skip, matrices = _tensors.can_read(llr), self._exchange_matrices()
        state, frames = self._first_state(llr), torch.arange(llr.shape[0], device=llr.device)
        going = state.syndrome.bool().any(-1)
        for _ in range(count):
            if can_skip and not going.all():
                kept = torch.nonzero(going)[:, 0]
                state = _State(*(field.index_select(-2, kept) for field in state))
                frames, going = frames[kept], going[kept]
            state = self._next_state(state, *matrices)
            yield frames, going, state.margins
            going = going & (state.unsatisfied.bool().any(-1) | (state.margins.abs().amin(-1) < _SURE))
            if can_skip and not going.any():
                return

    def _exchange_matrices(self) -> tuple[Tensor, Tensor]:
        """``[heads, n, checks]`` and ``[heads, checks, n]``, scaled by the degrees of the nodes that read."""
        ones, orbits = self.check_matrix.to(self.to_checks.dtype), self.orbits.long()
        to_checks = (ones + self.to_checks[:, orbits]) / (2 * ones.sum(1, keepdim=True)).sqrt()
        to_bits = (ones + self.to_bits[:, orbits]) / (2 * ones.sum(0).clamp(min=1)).sqrt()
        return to_checks.transpose(1, 2), to_bits

    def _first_state(self, llr: Tensor) -> _State:
        sizes, syndrome = llr.abs(), parities((llr < 0).to(torch.uint8), self.check_matrix)
        bits = self.embed(torch.stack(_size_features(sizes)))
        checks = bits.new_zeros(self.width, *syndrome.shape)
        return _State(sizes, syndrome, sizes, syndrome, bits, checks)

    def _next_state(self, state: _State, to_checks: Tensor, to_bits: Tensor) -> _State:
        ones = self.check_matrix.to(state.margins.dtype)
        # As in BP, a bit's mean sign is tanh(L / 2), and a check's is the product of those of its bits.
        means = torch.tanh(state.margins / 2)
        certainty = means.abs().clamp(min=1e-3)
        received, current = (1 - 2 * bits.to(ones.dtype) for bits in (state.syndrome, state.unsatisfied))
        products = current * (certainty.log() @ ones.T).exp()
        of_others = (products @ ones) / torch.where(means < 0, -certainty, certainty)

        heard = self._exchange(state.bits, to_checks)
        checks = self.check_cell(state.checks, heard, [received, current, 3 * products])
        features = [*_size_features(state.sizes), 2 - 2 * means, torch.asinh(of_others)]
        bits = self.bit_cell(state.bits, self._exchange(checks, to_bits), features)

        margins = state.sizes + LLR_SCALE * self.readout(bits)[0].to(state.sizes.dtype)
        unsatisfied = state.syndrome ^ parities((margins < 0).to(torch.uint8), self.check_matrix)
        return _State(state.sizes, state.syndrome, margins, unsatisfied, bits, checks)

    def _exchange(self, vectors: Tensor, matrices: Tensor) -> Tensor:
        """Each head's share of the vectors ``[width, frames, nodes]``, through that head's matrix."""
        width, frames, nodes = vectors.shape
        shares = vectors.reshape(self.heads, width // self.heads * frames, nodes)
        return (shares @ matrices).reshape(width, frames, matrices.shape[-1])


def _size_features(sizes: Tensor) -> list[Tensor]:
    return [sizes.clamp(max=_LARGEST_LLR) / 4 - 1, 2 * torch.exp(-sizes / 2)]


class _Linear(nn.Module):
    """A linear layer on the first dimension. In that layout, an exchange needs no transpose."""

    def __init__(self, inputs: int, outputs: int, scale: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(scale * torch.randn(outputs, inputs) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, values: Tensor) -> Tensor:
        found = torch.addmm(self.bias, self.weight, values.flatten(1).to(self.weight.dtype))
        return found.reshape(len(self.weight), *values.shape[1:])


class _Cell(nn.Module):
    """A gated update of each node's vector, from that vector, what the node has heard and its features."""

    def __init__(self, width: int, features: int) -> None:
        super().__init__()
        self.first, self.second = _Linear(2 * width + features, 2 * width), _Linear(2 * width, 2 * width)

    def forward(self, vectors: Tensor, heard: Tensor, features: list[Tensor]) -> Tensor:
        inputs = torch.cat([vectors, heard, torch.stack(features).to(vectors.dtype)])
        gate, proposal = self.second(self.first(inputs).relu()).chunk(2)
        return torch.lerp(vectors, proposal, gate.sigmoid())
