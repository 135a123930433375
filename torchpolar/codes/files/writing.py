"""Writes code files and parity-check matrices. docs/reference/file-formats.md describes them."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from torchpolar import _checks
from torchpolar._files import StrPath, atomic_write
from torchpolar._json import write_with_notes
from torchpolar.codes.sparse_matrix import SparseMatrix, rows_of

FORMAT = "torchpolar-code"
VERSION = 3  # 2 added sparse codes, and 3 notes. A file has the lowest version that holds it


def write_code(
    path: StrPath, document: Callable[[], dict[str, Any]], checks: Callable[[], Any], notes: dict[str, Any]
) -> None:
    """Write the parity-check matrix if the file's ending asks for one, and otherwise the whole code."""
    writer = _MATRIX_WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        noted = {"version": 3, "notes": notes} if notes else {}
        write_with_notes(path, {"format": FORMAT, "version": 1, **document(), **noted}, "code")
        return
    writer(data := io.BytesIO(), SparseMatrix(checks()))
    with atomic_write(path) as file:
        file.write(data.getvalue())


def hexadecimal_rows(matrix: np.ndarray) -> list[str]:
    """Each row as hexadecimal digits, with column 0 in the highest bit and zeros to fill the last byte."""
    return [row.tobytes().hex() for row in np.packbits(matrix, axis=1)]


def _write_lines(file: io.BytesIO, lines: list[Any]) -> None:
    file.write("".join(" ".join(map(str, line)) + "\n" for line in lines).encode())


def _alist(file: io.BytesIO, checks: SparseMatrix) -> None:
    lists = rows_of(checks.T.tocsr()), rows_of(checks)
    weights = [[len(ones) for ones in each] for each in lists]
    most = [max(each, default=0) for each in weights]
    lines = [checks.shape[::-1], most, *weights]
    for each, width in zip(lists, most, strict=True):
        lines += [[at + 1 for at in ones] + [0] * (width - len(ones)) for ones in each]
    _write_lines(file, lines)


def _matrix_market(file: io.BytesIO, checks: SparseMatrix) -> None:
    entries = [(row + 1, at + 1, 1) for row, ones in enumerate(rows_of(checks)) for at in ones]
    banner = ["%%MatrixMarket matrix coordinate integer general"]
    _write_lines(file, [banner, (*checks.shape, len(entries)), *entries])


def _is_long(checks: SparseMatrix) -> bool:
    return checks.shape[1] > _checks.MAX_DENSE_LENGTH


def _dense(checks: SparseMatrix) -> np.ndarray:
    _checks.dense_length(checks.shape[1], "this kind of file, unlike .alist, .mtx, .npz and .mat,")
    return checks.toarray()


def _text(file: io.BytesIO, checks: SparseMatrix, separator: str = " ") -> None:
    m, n = checks.shape
    rows = _dense(checks) if m else np.zeros((1, n), np.uint8)  # an empty file has no length
    characters = np.stack([rows + ord("0"), np.full_like(rows, ord(separator))], -1)
    characters[:, -1, 1] = ord("\n")
    file.write(characters.tobytes())


def _archive(file: io.BytesIO, checks: SparseMatrix) -> None:
    if _is_long(checks):
        scipy.sparse.save_npz(file, checks)
    else:
        np.savez_compressed(file, H=checks.toarray())


def _matlab(file: io.BytesIO, checks: SparseMatrix) -> None:
    from scipy.io import savemat

    doubles = checks.astype(np.float64)  # MATLAB multiplies only doubles
    savemat(file, {"H": doubles if _is_long(checks) else doubles.toarray()}, do_compression=True)


_MATRIX_WRITERS: dict[str, Callable[[io.BytesIO, SparseMatrix], None]] = {
    ".alist": _alist,
    ".mtx": _matrix_market,
    ".txt": _text,
    ".csv": lambda file, checks: _text(file, checks, ","),
    ".npy": lambda file, checks: np.save(file, _dense(checks)),
    ".npz": _archive,
    ".mat": _matlab,
}
