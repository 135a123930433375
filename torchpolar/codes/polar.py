"""A polar code, with or without a pre-transform."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpolar import _checks
from torchpolar.codes.base import BinaryCode
from torchpolar.codes.encoding import codewords
from torchpolar.codes.immutable import cpu_plan_of, plan_of
from torchpolar.codes.planning import plan_code
from torchpolar.codes.pretransform import PreTransform, columns_of, entries_of, from_entries
from torchpolar.codes.transform import checks_on_u
from torchpolar.kernels.plan import CodePlan, table


class PolarCode(BinaryCode[CodePlan]):
    """The encoder ``code(bits)``, from ``[..., k]`` to ``[..., n]`` in the same dtype.

    The message fills v at ``info_positions``, in ascending order, and the codeword is ``v @ T @ G``.
    A code cannot be changed once it is built, and the tensors of positions that it gives out are copies.

    Args:
        pretransform: T. The default is the identity, so frozen bits are 0.
        check_positions: Frozen positions that act as a CRC. A decoded word *passes* when each of them
            agrees with the sign of its LLR.
        systematic: Map messages to the same codewords in another way, so that the message stands in
            the codeword at ``systematic_positions``. These are ``info_positions`` unless T forbids it.

    >>> PolarCode(4, [1, 3])(torch.tensor([1, 0])).tolist()
    [1, 1, 0, 0]
    """

    _FIXED = (
        *("n", "k", "systematic", "pretransform", "_pretransform_entries"),
        *("info_positions", "frozen_positions", "check_positions", "systematic_positions"),
    )
    systematic: bool
    """Whether the message stands in the codeword."""
    pretransform: PreTransform | None
    """T, or None for the identity."""
    _free: np.ndarray  # the information positions, as a mask
    _check_list: np.ndarray

    def __init__(
        self,
        n: int,
        info_positions: Any,
        *,
        pretransform: PreTransform | None = None,
        check_positions: Any = (),
        systematic: bool = False,
    ) -> None:
        super().__init__()
        definition = _checked(_checks.length(n), info_positions, check_positions, pretransform)
        definition["systematic"] = _checks.flag("systematic", systematic)
        self._define(definition, torch.get_default_device())

    @classmethod
    def from_frozen(cls, n: int, frozen_positions: Any) -> "PolarCode":
        """The code with these frozen positions, which Sionna calls ``frozen_pos``."""
        frozen = _checks.positions("frozen_positions", frozen_positions, _checks.length(n))
        return cls(n, np.setdiff1d(np.arange(n), frozen))

    @property
    def info_positions(self) -> Tensor:
        """The positions of v that hold the message, ascending."""
        return plan_of(self).info_positions.clone()

    @property
    def frozen_positions(self) -> Tensor:
        """All the other positions, ascending."""
        return plan_of(self).frozen_positions.clone()

    @property
    def check_positions(self) -> Tensor:
        """The frozen positions that act as a CRC, ascending."""
        return plan_of(self).check_positions.clone()

    @property
    def systematic_positions(self) -> Tensor:
        """Where the message stands in a codeword of a systematic code."""
        if not self.systematic:
            raise ValueError("this code is not systematic: build it with systematic=True")
        return plan_of(self).read_positions.clone()

    def extra_repr(self) -> str:
        extras = {
            "pretransform": self.pretransform,
            "checks": len(self._check_list),
            "systematic": self.systematic,
        }
        return ", ".join(
            [f"n={self.n}, k={self.k}", *(f"{key}={value}" for key, value in extras.items() if value)]
        )

    def _encode(self, plan: CodePlan, message: Tensor) -> Tensor:
        return codewords(plan, message)

    def _parity_checks(self) -> np.ndarray:
        """One check for each frozen position: that entry of u = x @ G equals its parity."""
        plan, frozen = cpu_plan_of(self), np.flatnonzero(~self._free)
        on_u = np.zeros((len(frozen), self.n), np.uint8)
        on_u[np.searchsorted(frozen, plan.dynamic_positions.numpy())] = plan.parities.numpy()
        on_u[np.arange(len(frozen)), frozen] = 1
        return checks_on_u(on_u).copy()

    def _document(self) -> dict[str, Any]:
        return {"kind": "polar", **document_of(self)}

    def _make_plan(self) -> CodePlan:
        digest = hashlib.sha256(f"{self.n} {self.k} {len(self._check_list)} {self.systematic}".encode())
        for part in self._saved().values():
            digest.update(part.numpy().astype("<i8").tobytes())
        self._fingerprint = digest.hexdigest()
        return plan_code(self._free, self._check_list, self.pretransform, self.systematic)

    def _saved(self) -> dict[str, Tensor]:
        return {
            "info_positions": table(np.flatnonzero(self._free)),
            "check_positions": table(self._check_list),
            "_pretransform_entries": table(entries_of(self.pretransform)),
        }

    @property
    def _pretransform_entries(self) -> Tensor:
        return self._saved()["_pretransform_entries"]

    def _read_definition(self, state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        if not (changed := self._changed_entries(state, prefix)):
            return {}
        info, checks, entries = (self._saved() | changed).values()
        try:
            pretransform = from_entries(self.n, *entries.numpy().T) if len(entries) else None
            return _checked(self.n, info, checks, pretransform)
        except ValueError as error:
            names = ", ".join(prefix + name for name in changed)
            raise ValueError(f"the state holds no valid code in {names}: {error}") from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_placed" not in state:  # version 0.1 kept its tables as buffers
            placed = {"_placed": state["_buffers"]["info_positions"]}
            state = state | placed | {"_buffers": {}, "_non_persistent_buffers_set": set()}
        super().__setstate__(state)


def _checked(n: int, info_positions: Any, check_positions: Any, pretransform: Any) -> dict[str, Any]:
    """The attributes that define a code."""
    if pretransform is not None and not isinstance(pretransform, PreTransform):
        raise TypeError(f"pretransform must be a PreTransform, got {type(pretransform).__name__}")
    if pretransform is not None and pretransform.n != n:
        raise ValueError(f"the pre-transform has size {pretransform.n}, but n is {n}")
    free = np.zeros(n, bool)
    free[_checks.positions("info_positions", info_positions, n)] = True
    checks = np.sort(_checks.positions("check_positions", check_positions, n))
    both = checks[free[checks]]
    if len(both):
        raise ValueError(f"check position {both[0]} is also in info_positions, but must be frozen")
    return {"n": n, "k": int(free.sum()), "pretransform": pretransform, "_free": free, "_check_list": checks}


def positions_of(code: PolarCode) -> dict[str, Any]:
    """The keys of a file that describe a code, but for its length and pre-transform."""
    info, checks = np.flatnonzero(code._free).tolist(), code._check_list.tolist()
    return {"info_positions": info, "check_positions": checks, "systematic": code.systematic}


def document_of(code: PolarCode) -> dict[str, Any]:
    """The keys of a file that describe a code."""
    return {"n": code.n, **positions_of(code), "pretransform": columns_of(code.pretransform)}


def free_mask(code: PolarCode) -> np.ndarray:
    """A code's information positions, as n booleans."""
    return code._free.copy()
