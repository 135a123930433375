"""Reads code files and matrix files. docs/reference/file-formats.md describes them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from torchpolar import _checks
from torchpolar._files import StrPath, read_text
from torchpolar._json import check_keys, items, notes_from, read_document
from torchpolar.codes.base import BinaryCode
from torchpolar.codes.binary_matrix import check_shape
from torchpolar.codes.files.arrays import read_binary_matrices
from torchpolar.codes.files.text import Matrix, Reading, parse_matrices, parse_matrix
from torchpolar.codes.files.writing import FORMAT, VERSION
from torchpolar.codes.linear import LinearCode, linear_code
from torchpolar.codes.ordering import Placement
from torchpolar.codes.polar import PolarCode
from torchpolar.codes.pretransform import PreTransform, from_entries
from torchpolar.codes.rate_matched import RateMatchedCode
from torchpolar.codes.sparse import SparseCode
from torchpolar.codes.sparse_matrix import MAX_ONES, MAX_SPARSE_LENGTH, from_rows

_AS_IT_IS = Reading()
_FEW_ROWS = 4  # columns for each row, from which a matrix with empty columns may be a mask


def read_code(
    path: StrPath, matrix: str | None = None, transpose: bool = False, reading: Reading = _AS_IT_IS
) -> BinaryCode:
    """The code in a file of any kind. ``matrix`` says what a lone matrix is, if the file does not."""
    if (arrays := read_binary_matrices(path, matrix, transpose)) is not None:
        matrices = {name: _array_as_matrix(path, values, reading) for name, values in arrays.items()}
    else:
        text = read_text(path)
        if text.lstrip().startswith("{") and '"' in text:
            return read_document(path, text, FORMAT, VERSION, _code)
        matrices = parse_matrices(path, text, matrix, reading)
    given = {name: each.values.T if transpose else each.values for name, each in matrices.items()}
    punctured = max((each.punctured for each in matrices.values()), key=len)
    try:
        if transpose and len(punctured):
            raise ValueError("a matrix with a puncturing pattern cannot be transposed")
        if matrix is None and list(given) == ["parity_check"]:
            _check_for_a_mask(path, given["parity_check"])
        return linear_code(**given, punctured=punctured)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _array_as_matrix(path: StrPath, values: Any, reading: Reading) -> Matrix:
    """An array of shifts or positions is read as its text would be, with a line for each row."""
    is_table = isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind in "biuf"
    if (
        is_table
        and 0 < values.size <= MAX_ONES
        and (reading != _AS_IT_IS or not np.isin(values, (0, 1)).all())
    ):
        text = "\n".join(" ".join(f"{value:.17g}" for value in row) for row in values.tolist())
        return parse_matrix(path, text, 1, reading)
    if reading != _AS_IT_IS:
        raise ValueError(f"{path}: lifting and first_position need a small dense table of numbers")
    return Matrix(values)


def _check_for_a_mask(path: StrPath, checks: Any) -> None:
    """A polar code's positions are often saved as a vector of 0 and 1, and a lattice's as several."""
    advice = (
        "a mask of information or frozen bits, use tp.PolarCode(n, numpy.flatnonzero(mask)) or from_frozen"
    )
    if checks.ndim == 1 or (checks.ndim == 2 and checks.shape[0] > checks.shape[1] == 1):
        raise ValueError(
            f"it holds a vector, not a matrix with one column for each code bit. If that is {advice}"
        )
    is_plain_table = isinstance(checks, np.ndarray) and checks.ndim == 2  # no mask comes as an alist
    if is_plain_table and 0 < _FEW_ROWS * checks.shape[0] <= checks.shape[1] and checks.any():
        unchecked = checks.shape[1] - len(np.unique(checks.nonzero()[1]))
        if unchecked:
            warnings.warn(
                f"{path} is taken for a parity-check matrix, but it is only {checks.shape[0]} × "
                f"{checks.shape[1]} and leaves {unchecked} bits in no check. If it is {advice}. "
                'If not, pass matrix="parity_check"',
                stacklevel=4,
            )


def pretransform_from(n: int, columns: Any) -> PreTransform | None:
    """The pre-transform that a file's ``"pretransform"`` describes."""
    if columns is None:
        return None
    rows, of_column = [np.zeros(0)], [np.zeros(0)]
    for item in items("pretransform", columns):
        check_keys("a column of the pretransform", item, "column rows")
        column = _checks.integer("a column of the pretransform", item["column"], 0, n - 1)
        name = f"the rows of column {column}"
        rows.append(_checks.positions(name, items(name, item["rows"]), n))
        of_column.append(np.full(len(rows[-1]), column))
    return from_entries(n, np.concatenate(rows), np.concatenate(of_column))


def polar_code_from(n: int, item: dict[str, Any], pretransform: PreTransform | None) -> PolarCode:
    """The polar code with a file's ``"info_positions"``, ``"check_positions"`` and ``"systematic"``."""
    info, checks = (items(key, item.get(key, [])) for key in ("info_positions", "check_positions"))
    systematic = item.get("systematic", False)
    return PolarCode(n, info, pretransform=pretransform, check_positions=checks, systematic=systematic)


def _code(document: dict[str, Any]) -> BinaryCode:
    kind = _checks.choice("kind", document.get("kind"), _KINDS)
    common = "format", "version", "kind", "notes"
    code = _KINDS[kind]({key: value for key, value in document.items() if key not in common})
    code.notes = notes_from(document) or {}
    return code


def _polar(item: Any) -> PolarCode:
    check_keys("a polar code", item, "n info_positions", "check_positions systematic pretransform")
    n = _checks.length(item["n"])
    return polar_code_from(n, item, pretransform_from(n, item.get("pretransform")))


def _rate_matched(item: dict[str, Any]) -> RateMatchedCode:
    check_keys("the file", item, "mother_codes sent", "shortened message_order offset")
    lists = {key: items(key, value) for key, value in item.items()}
    _checks.integer("the number of mother codes", len(lists["mother_codes"]), 1, 2)
    return RateMatchedCode([_polar(code) for code in lists.pop("mother_codes")], lists.pop("sent"), **lists)


def _linear(item: dict[str, Any]) -> LinearCode:
    check_keys("the file", item, "n", "generator parity_check positions extended")
    n, placement = _checks.integer("n", item["n"], 1, _checks.MAX_DENSE_LENGTH), None
    if "positions" in item:
        size, extended = 1 << (n - 1).bit_length(), _checks.flag("extended", item.get("extended", False))
        placement = Placement(
            _checks.positions("positions", items("positions", item["positions"]), size), extended
        )
        if len(placement.positions) != n:
            raise ValueError(f"positions must place all {n} code bits, got {len(placement.positions)}")
    generator, checks = (_matrix(key, item.get(key), n) for key in ("generator", "parity_check"))
    return LinearCode(generator, checks, placement)


def _sparse(item: dict[str, Any]) -> SparseCode:
    check_keys("the file", item, "columns rows", "punctured")
    columns = _checks.integer("columns", item["columns"], 1, MAX_SPARSE_LENGTH)
    rows = [
        [
            _checks.integer(f"a position in row {index}", at, 0, columns - 1)
            for at in items(f"row {index}", row)
        ]
        for index, row in enumerate(items("rows", item["rows"]))
    ]
    return SparseCode(from_rows(rows, columns), items("punctured", item.get("punctured", [])))


def _matrix(name: str, rows: Any, n: int) -> np.ndarray | None:
    if rows is None:
        return None
    check_shape(name, (len(items(name, rows)), n))
    matrix = np.zeros((len(rows), n), np.uint8)
    for index, row in enumerate(rows):
        try:
            bits = np.unpackbits(np.frombuffer(bytes.fromhex(row), np.uint8))
        except (ValueError, TypeError):
            bits = np.zeros(0, np.uint8)
        if len(bits) != -(-n // 8) * 8 or bits[n:].any():
            raise ValueError(f"row {index} of {name} must be {n} bits in hexadecimal, got {row!r:.40}")
        matrix[index] = bits[:n]
    return matrix


_KINDS: dict[str, Callable[[Any], BinaryCode]] = {
    "polar": _polar,
    "rate-matched": _rate_matched,
    "linear": _linear,
    "sparse": _sparse,
}
