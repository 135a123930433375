"""What every binary code offers."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchpolar import _checks, _tensors
from torchpolar._files import StrPath
from torchpolar.codes.binary_matrix import null_space
from torchpolar.codes.files.writing import write_code
from torchpolar.codes.immutable import Immutable, Plan, cpu_plan_of, device_of, digest_entry, plan_of


class BinaryCode(Immutable[Plan]):
    """Base of the binary codes. ``code(bits)`` encodes ``[..., k]`` to ``[..., n]`` in the same dtype.

    ``polar_code``, ``nr_code``, ``linear_code`` and ``load_code`` make one, and every binary decoder takes
    one. A code cannot be changed once it is built, but for its ``notes``: anything that JSON can hold,
    which is saved with it.
    """

    _FIXED: ClassVar[tuple[str, ...]] = ("n", "k", "_digest")
    n: int
    """The bits in a codeword."""
    k: int
    """The bits in a message. A CRC does not count."""
    _fingerprint: str

    def __init__(self) -> None:
        super().__init__()
        self.notes: dict[str, Any] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"notes": {}} | state)  # an earlier release had none

    def forward(self, bits: Tensor) -> Tensor:
        message = _tensors.bits("bits", bits, self.k, device_of(self))
        return _tensors.with_nan(_tensors.as_bits(self._encode(plan_of(self), message), bits.dtype), bits)

    def generator_matrix(self, dtype: torch.dtype = torch.uint8) -> Tensor:
        """G, ``[k, n]``, with ``code(bits) == bits @ G % 2``. It includes any CRC or pre-transform.

        If a 5G code's CRC starts from ones or has an RNTI, add the word ``code(zeros)`` to that product.
        """
        _checks.dense_length(self.n, "generator_matrix")
        return torch.from_numpy(self._generator()).to(device_of(self), dtype, copy=True)

    def parity_check_matrix(self, dtype: torch.dtype = torch.uint8) -> Tensor:
        """H, with ``G @ H.T % 2 == 0``. It has n − k rows, unless the code was given by an H with more."""
        _checks.dense_length(self.n, "parity_check_matrix")
        return torch.from_numpy(self._parity_checks()).to(device_of(self), dtype, copy=True)

    def save(self, path: StrPath) -> None:
        """Write the code as versioned JSON, which ``load_code`` reads.

        A name that ends in ``.alist``, ``.mtx``, ``.txt``, ``.csv``, ``.npy``, ``.npz`` or ``.mat``
        gets the parity-check matrix alone.
        """
        write_code(path, self._document, lambda: self.parity_check_matrix().cpu().numpy(), self.notes)

    def fingerprint(self) -> str:
        """A digest of the code: equal for codes that are defined in the same way."""
        return self._fingerprint

    @abstractmethod
    def _encode(self, plan: Plan, message: Tensor) -> Tensor:
        """The codewords of uint8 messages."""

    @abstractmethod
    def _document(self) -> dict[str, Any]:
        """The definition, as the keys of a code file."""

    def _generator(self) -> np.ndarray:
        messages = torch.eye(self.k + 1, self.k, dtype=torch.uint8, device="cpu")  # the last is zero
        words = self._encode(cpu_plan_of(self), messages).numpy()
        return words[:-1] ^ words[-1]

    def _parity_checks(self) -> np.ndarray:
        return null_space(self._generator())[0]

    def _saved(self) -> dict[str, Tensor]:
        return {"_digest": self._digest}

    @property
    def _digest(self) -> Tensor:
        return digest_entry(self._fingerprint)

    def extra_repr(self) -> str:
        return f"n={self.n}, k={self.k}"


def encode_on_cpu(code: BinaryCode, messages: np.ndarray) -> np.ndarray:
    """The uint8 codewords of boolean messages, wherever the code is."""
    return code._encode(cpu_plan_of(code), torch.from_numpy(messages.astype(np.uint8))).numpy()


def matrices_of(code: BinaryCode) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """G, H and the codeword of the zero message, as arrays, wherever the code is."""
    _checks.dense_length(code.n, "decoding on the parity-check matrix")
    return code._generator(), code._parity_checks(), encode_on_cpu(code, np.zeros(code.k, bool))
