"""The lattice file, and generator matrices for other tools. docs/reference/file-formats.md describes them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from torchpolar import _checks
from torchpolar._files import StrPath, atomic_write
from torchpolar._json import check_keys, items, notes_from, write_with_notes
from torchpolar.codes import PolarCode
from torchpolar.codes.files.reading import polar_code_from, pretransform_from
from torchpolar.codes.polar import positions_of
from torchpolar.codes.pretransform import columns_of

FORMAT = "torchpolar-lattice"
VERSION = 2  # has the keys "shortened" and "basis". A file without them is written as version 1

_Lattice = TypeVar("_Lattice")


def write_lattice(path: StrPath, keys: dict[str, Any]) -> None:
    write_with_notes(path, {"format": FORMAT, "version": version_for(keys), **keys}, "lattice")


def version_for(keys: dict[str, Any]) -> int:
    """The oldest version of the format that has these keys."""
    return 2 if keys.keys() & {"shortened", "basis"} else 1


def lattice_keys(
    codes: Sequence[PolarCode], design_sigma: float | None, notes: dict[str, Any], shortened: ArrayLike = ()
) -> dict[str, Any]:
    """The keys of a file that describe a lattice."""
    positions = _checks.array("shortened", shortened).tolist()
    return {
        "n": codes[0].n - len(positions),
        **({"shortened": positions} if positions else {}),
        "design_sigma": design_sigma,
        "notes": notes,
        "levels": [positions_of(code) for code in codes],
        "pretransform": columns_of(codes[0].pretransform),
    }


def basis_keys(basis: np.ndarray, design_sigma: float | None, notes: dict[str, Any]) -> dict[str, Any]:
    """The same for a lattice that has only a basis."""
    if not np.isfinite(basis).all():
        raise ValueError("the basis holds NaN or infinity, so it is no lattice")
    return {"n": len(basis), "design_sigma": design_sigma, "notes": notes, "basis": basis.tolist()}


def lattice_from(name: str, item: Any, build: Callable[..., _Lattice], other_keys: str = "") -> _Lattice:
    """The lattice that ``lattice_keys`` described."""
    check_keys(name, item, f"{other_keys} n levels", "shortened design_sigma notes pretransform")
    shortened = items("shortened", item.get("shortened", []))
    length = _checks.integer("n", item["n"], 1) + len(shortened)
    codes = _codes(item, _checks.length(length, "n plus the shortened positions" if shortened else "n"))
    return build(codes, shortened=shortened, design_sigma=item.get("design_sigma"), notes=notes_from(item))


def _codes(document: dict[str, Any], n: int) -> list[PolarCode]:
    levels = items("levels", document["levels"])
    _checks.integer("the number of levels", len(levels), 1, _checks.MAX_LEVELS)
    pretransform, codes = pretransform_from(n, document.get("pretransform")), []
    for level, item in enumerate(levels):
        check_keys(f"level {level}", item, "info_positions", "check_positions systematic")
        try:
            codes.append(polar_code_from(n, item, pretransform))
        except (ValueError, TypeError) as error:
            raise ValueError(f"level {level}: {error}") from None
    return codes


def write_matrix(path: StrPath, matrix: Callable[[], np.ndarray]) -> None:
    suffix = _checks.choice(
        "the file's ending", Path(path).suffix.lower(), (".npy", ".mat", ".fplll", ".txt")
    )
    basis = matrix()
    if suffix == ".fplll" and basis.dtype.kind == "f":
        raise ValueError(
            "fplll takes only integers, and this basis has other entries: write .npy, .mat or .txt"
        )
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, basis)
        elif suffix == ".mat":
            from scipy.io import savemat

            # As doubles, since MATLAB does not multiply integer matrices.
            savemat(file, {"B": basis.astype(np.float64)}, do_compression=True)
        else:
            lines = ("[" + " ".join(map(str, row.tolist())) + "]" for row in basis)
            file.write(("[" + "\n".join(lines) + "]\n").encode())
