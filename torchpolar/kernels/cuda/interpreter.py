"""Repairs to the interpreter of older Tritons. Their compiler has neither fault."""

from typing import Any

import triton.language as tl


def mend_interpreter() -> None:
    from triton.runtime.interpreter import InterpreterBuilder, ReduceOps

    if hasattr(InterpreterBuilder, "get_int1_ty"):
        return
    InterpreterBuilder.get_int1_ty = lambda _: tl.int1  # without it, no constant can be boolean
    wide_sum = ReduceOps.sum

    def narrow_sum(self: Any, values: Any) -> Any:
        """NumPy sums int32 to int64, and a store of that would overwrite the next element too."""
        total = wide_sum(self, values)
        total.handle.data = total.handle.data.astype(values.handle.data.dtype)
        return total

    ReduceOps.sum = narrow_sum
