"""Opens a lattice: our own file, or another tool's basis. docs/reference/file-formats.md has both."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from torchpolar import _checks
from torchpolar._files import StrPath, read_text
from torchpolar._json import check_keys, items, read_document
from torchpolar.codes.files.arrays import read_binary_matrices
from torchpolar.codes.files.lines import Line, LineError, lines_of, number_in
from torchpolar.lattice import files
from torchpolar.lattice.base import Lattice
from torchpolar.lattice.construction_d import ConstructionD

_NAME = re.compile(r"^[ \t]*\w+[ \t]*:?=", re.MULTILINE)  # as in B = [...]
_CELL = r" *[-−+]?\d+(,\d+)?([eE][-+]?\d+)? *"
_DECIMAL_COMMAS = re.compile(rf"{_CELL}([;\t]{_CELL})+")
_JSON = re.compile(r'\{\s*("|\}|\Z)')  # Mathematica's matrices have braces too, but before numbers
_INTEGER = re.compile(r"[-+]?\d{1,4000}")


def read_lattice(path: StrPath) -> Any:
    """Open a file that a lattice's ``save`` wrote."""
    return read_document(path, read_text(path), files.FORMAT, files.VERSION, _saved_lattice)


def _saved_lattice(document: dict[str, Any]) -> Lattice:
    if "basis" not in document:
        return files.lattice_from("the file", document, ConstructionD, "format version")
    check_keys("the file", document, "format version n basis", "design_sigma notes")
    notes = files.notes_from(document)
    lattice = Lattice(
        items("basis", document["basis"]), design_sigma=document.get("design_sigma"), notes=notes
    )
    if _checks.integer("n", document["n"]) != lattice.n:
        raise ValueError(f"n is {document['n']}, but the basis has {lattice.n} rows")
    return lattice


def read_lattice_or_basis(path: StrPath) -> Any:
    """The lattice in a file of any kind."""
    if (arrays := read_binary_matrices(path, "generator", False)) is not None:
        (basis,) = arrays.values()
    else:
        text = read_text(path)
        if _JSON.search(text):
            return read_lattice(path)
        try:
            basis = _rows_in(text)
        except LineError as error:
            raise ValueError(f"{path}, {error}") from None
    try:
        if scipy.sparse.issparse(basis):
            _checks.dense_length(max(basis.shape), "a lattice from a basis")
            basis = basis.toarray()
        return Lattice(basis)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _rows_in(text: str) -> list[list[float]]:
    """Rows of numbers with any brackets and separators, perhaps after a name or a line with the size."""
    filled = [line for line in text.split("\n") if line.strip()]
    if len(filled) > 1 and all(map(_DECIMAL_COMMAS.fullmatch, filled)):
        text = text.replace(",", ".").replace(";", " ")
    lines = list(lines_of(_NAME.sub("", text, 1), 1))
    if not lines:
        raise LineError(1, "the file holds no basis")
    size = str(len(lines) - 1)
    if lines[0][1] in ([size], [size, size]) and len(lines[0][1]) < len(lines[-1][1]):
        lines = lines[1:]
    rows = [_numbers(line) for line in lines]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise LineError(number, f"this row has {len(row)} entries, but the first has {len(rows[0])}")
    return rows


def _numbers(line: Line) -> list[float]:
    """Integers stay exact, and a fraction such as 1/2 is divided out."""
    values: list[float] = []
    for word in line[1]:
        top, is_fraction, bottom = word.partition("/")
        numerator, denominator = number_in(top), number_in(bottom) if is_fraction else 1
        if _INTEGER.fullmatch(word):
            values.append(int(word))
        elif numerator is not None and denominator and np.isfinite([numerator, denominator]).all():
            values.append(numerator / denominator)
        else:
            raise LineError(line[0], f"an entry must be a finite number, got {word!r:.40}")
    return values
