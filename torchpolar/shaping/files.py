"""The file of a nested lattice code. docs/reference/file-formats.md describes it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from torchpolar._files import StrPath, check_file_size, encoding_of, read_text
from torchpolar._json import check_keys, notes_from, read_document, write_with_notes
from torchpolar.lattice import ConstructionD
from torchpolar.lattice.files import lattice_from, lattice_keys
from torchpolar.shaping.quantizer import LatticeQuantizer

_FORMAT = "torchpolar-nested-code"
_VERSION = 2  # has shortened lattices. Any other code is written as version 1
_SETTINGS = ("scale", "list_size", "check_node")

_Code = TypeVar("_Code")


def write_nested_code(
    path: StrPath, coding: ConstructionD, quantizer: LatticeQuantizer, seed: int, notes: dict[str, Any]
) -> None:
    version = 2 if len(coding.shortened) else 1
    document = {"format": _FORMAT, "version": version, "notes": notes, "seed": seed}
    document |= {name: getattr(quantizer, name) for name in _SETTINGS}
    for name, lattice in ("coding", coding), ("shaping", quantizer.lattice):
        document[name] = lattice_keys(lattice.codes, lattice.design_sigma, lattice.notes, lattice.shortened)
    write_with_notes(path, document, "code")


def holds_nested_code(path: StrPath) -> bool:
    """Whether a file, which may be binary, names this format."""
    check_file_size(path)
    data = Path(path).read_bytes()
    return f'"{_FORMAT}"'.encode(encoding_of(data)) in data


def read_nested_code(path: StrPath, build: Callable[..., _Code]) -> _Code:
    def code(document: dict[str, Any]) -> _Code:
        check_keys("the file", document, f"format version seed coding shaping {' '.join(_SETTINGS)}", "notes")
        coding, shaping = (_lattice(name, document[name]) for name in ("coding", "shaping"))
        quantizer = LatticeQuantizer(shaping, **{name: document[name] for name in _SETTINGS})
        return build(coding, quantizer, seed=document["seed"], notes=notes_from(document))

    return read_document(path, read_text(path), _FORMAT, _VERSION, code)


def _lattice(name: str, item: Any) -> ConstructionD:
    try:
        return lattice_from("the lattice", item, ConstructionD)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name}: {error}") from None
