"""The lattice file, and generator matrices for other tools. docs/file-formats.md describes them."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchpolar import _checks
from torchpolar._files import StrPath, atomic_write, read_text, refuse_newer
from torchpolar.codes import PolarCode
from torchpolar.codes.immutable import cpu_plan_of
from torchpolar.codes.pretransform import entries_of, from_entries

_FORMAT = "torchpolar-lattice"
_VERSION = 1

_Lattice = TypeVar("_Lattice")


def write_lattice(
    path: StrPath, codes: Sequence[PolarCode], design_sigma: float | None, notes: dict[str, Any]
) -> None:
    levels = [
        {
            "info_positions": cpu_plan_of(code).info_positions.tolist(),
            "check_positions": cpu_plan_of(code).check_positions.tolist(),
            "systematic": code.systematic,
        }
        for code in codes
    ]
    columns = None
    if codes[0].pretransform is not None:
        rows, of_column = entries_of(codes[0].pretransform).T
        positions, starts = np.unique(of_column, return_index=True)
        parts = np.split(rows, starts)[1:]
        columns = [
            {"column": int(j), "rows": part.tolist()} for j, part in zip(positions, parts, strict=True)
        ]
    head = {
        "format": _FORMAT,
        "version": _VERSION,
        "n": codes[0].n,
        "design_sigma": design_sigma,
        "notes": notes,
    }
    try:
        lines = [
            f' "{key}": {json.dumps(value, allow_nan=False, default=_plain)}' for key, value in head.items()
        ]
    except (TypeError, ValueError) as error:
        raise type(error)(f"the lattice's notes must be JSON data: {error}") from None
    for key, items in ("levels", levels), ("pretransform", columns):  # one line an item
        body = (
            "null" if items is None else "[" + ",".join(f"\n  {json.dumps(item)}" for item in items) + "\n ]"
        )
        lines.append(f' "{key}": {body}')
    with atomic_write(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"got {type(value).__name__}")
    return value.tolist()


def read_lattice(path: StrPath, build: Callable[..., _Lattice]) -> _Lattice:
    text = read_text(path)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise ValueError(f'not a lattice file: it has no "format": "{_FORMAT}"')
        refuse_newer(_checks.integer("version", document.get("version"), 1), _VERSION)
        _check_keys("the file", document, "format version n levels", "design_sigma notes pretransform")
        notes = document.get("notes")
        if not isinstance(notes, dict | None):
            raise ValueError(f"notes must be an object, got {notes!r:.60}")
        return build(_codes(document), design_sigma=document.get("design_sigma"), notes=notes)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} is repeated")
        result[key] = value
    return result


def _check_keys(name: str, item: Any, required: str, optional: str = "") -> None:
    if not isinstance(item, dict):
        raise ValueError(f"{name} must be an object, got {item!r:.60}")
    known = f"{required} {optional}".split()
    for key in item.keys() - known:
        raise ValueError(f"{name} has the unknown key {key!r} (known: {', '.join(known)})")
    for key in required.split() - item.keys():
        raise ValueError(f"{name} lacks the key {key!r}")


def _items(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list, got {value!r:.60}")
    return value


def _codes(document: dict[str, Any]) -> list[PolarCode]:
    n, pretransform = _checks.length(document["n"]), None
    levels = _items("levels", document["levels"])
    _checks.integer("the number of levels", len(levels), 1, _checks.MAX_LEVELS)
    if document.get("pretransform") is not None:
        rows, columns = [np.zeros(0)], [np.zeros(0)]
        for item in _items("pretransform", document["pretransform"]):
            _check_keys("a column of the pretransform", item, "column rows")
            column = _checks.integer("a column of the pretransform", item["column"], 0, n - 1)
            name = f"the rows of column {column}"
            rows.append(_checks.positions(name, _items(name, item["rows"]), n))
            columns.append(np.full(len(rows[-1]), column))
        pretransform = from_entries(n, np.concatenate(rows), np.concatenate(columns))
    codes = []
    for level, item in enumerate(levels):
        _check_keys(f"level {level}", item, "info_positions", "check_positions systematic")
        try:
            info, checks = (_items(key, item.get(key, [])) for key in ("info_positions", "check_positions"))
            systematic = item.get("systematic", False)
            codes.append(
                PolarCode(n, info, pretransform=pretransform, check_positions=checks, systematic=systematic)
            )
        except (ValueError, TypeError) as error:
            raise ValueError(f"level {level}: {error}") from None
    return codes


def write_matrix(path: StrPath, matrix: Callable[[], np.ndarray]) -> None:
    suffix = _checks.choice(
        "the file's ending", Path(path).suffix.lower(), (".npy", ".mat", ".fplll", ".txt")
    )
    basis = matrix()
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
