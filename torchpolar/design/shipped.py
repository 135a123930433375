"""Opens lattices and codes: the user's files, and the shipped ones by name."""

import os
from collections.abc import Collection
from importlib import resources
from typing import Any

from torchpolar import _checks
from torchpolar._files import StrPath
from torchpolar.codes.files.reading import read_code
from torchpolar.codes.files.text import Reading
from torchpolar.design.standards.benchmark_codes import BENCHMARK_CODES
from torchpolar.design.standards.classical_lattices import CLASSICAL_BASES
from torchpolar.lattice import Lattice, read_lattice
from torchpolar.lattice.reading import read_lattice_or_basis
from torchpolar.shaping import NestedLatticeCode
from torchpolar.shaping.files import holds_nested_code, read_nested_code


def load_lattice(path_or_name: StrPath) -> Any:
    """A shipped lattice by its name, one saved by ``lattice.save(path)``, or the lattice of a basis file.

    A design is a ``ConstructionD``, whose ``notes`` hold the command that made it. ``"d4"``, ``"e8"``,
    ``"k12"`` and ``"leech"`` give a ``Lattice``. So does a basis, with a vector in each row: ``.npy``,
    ``.mat``, fplll's format or other text. A string that is a shipped name always means that lattice; write
    ``"./name"`` for a file so called.

    D4, E8, K12 and Leech are scaled as by Conway and Sloane. Their volumes are 2, 1, 27 and 1, and their
    least squared norms are 2, 2, 4 and 4.

    >>> load_lattice("paper-1024").k
    (225, 922)
    """
    files = resources.files("torchpolar.design").joinpath("designs").iterdir()
    shipped = {file.name.removesuffix(".json"): file for file in files if file.name.endswith(".json")}
    if not _is_shipped(path_or_name, [*shipped, *CLASSICAL_BASES], "lattice"):
        return read_lattice_or_basis(path_or_name)
    if (name := str(path_or_name)) in CLASSICAL_BASES:
        return Lattice(CLASSICAL_BASES[name](), notes={"name": name})
    with resources.as_file(shipped[name]) as path:
        return read_lattice(path)


def load_code(
    path_or_name: StrPath,
    *,
    matrix: str | None = None,
    transpose: bool = False,
    lifting: int | None = None,
    first_position: int | None = None,
) -> Any:
    """A shipped binary code by its name, one saved by ``code.save(path)``, or the code of a matrix file.

    It is a ``BinaryCode``, unless a ``NestedLatticeCode`` was saved. A matrix may be an alist, a Matrix
    Market or ``.qc`` file, dense text, lists of positions, ``.npy``, ``.mat``, or a SciPy sparse ``.npz``.

    Args:
        matrix: ``"parity_check"`` or ``"generator"``. A matrix is taken for parity checks by default,
            unless a ``.mat`` file names it G.
        transpose: The file has a row, and not a column, for each code bit.
        lifting: The file holds the shifts of a quasi-cyclic matrix, whose blocks have this size.
        first_position: The file lists the positions of each row's ones, counted from this 0 or 1. Lists that
            ascend and use every column are recognised without it.

    >>> load_code("benchmark-bch-63-45")
    LinearCode(n=63, k=45)
    """
    if matrix is not None:
        _checks.choice("matrix", matrix, ("parity_check", "generator"))
    if lifting is not None and first_position is not None:
        raise ValueError(
            "give lifting for a table of shifts or first_position for one of positions, not both"
        )
    reading = Reading(
        None if lifting is None else _checks.integer("lifting", lifting, 1),
        None if first_position is None else _checks.integer("first_position", first_position, 0, 1),
    )
    if _is_shipped(path_or_name, BENCHMARK_CODES, "code"):
        return BENCHMARK_CODES[str(path_or_name)]()
    if holds_nested_code(path_or_name):
        return read_nested_code(path_or_name, NestedLatticeCode)
    return read_code(path_or_name, matrix, _checks.flag("transpose", transpose), reading)


def _is_shipped(path_or_name: StrPath, names: Collection[str], kind: str) -> bool:
    """Whether it is one of the names. If not, it must be a file."""
    if not isinstance(path_or_name, str | os.PathLike):
        raise TypeError(f"path_or_name must be a path or a shipped {kind}'s name, got {path_or_name!r:.80}")
    if isinstance(path_or_name, str) and path_or_name in names:
        return True
    if not os.path.exists(path_or_name):
        listed = ", ".join(sorted(names))
        raise FileNotFoundError(f"'{path_or_name}' is neither a file nor a shipped {kind} ({listed})")
    return False
