"""The papers' figures on the benchmark's codes."""

import hashlib
from typing import Any, NamedTuple

from torchpolar import _checks
from torchpolar.codes import BinaryCode
from torchpolar.simulation.figures.literature import catalogue

EBN0_DB = (4, 5, 6)


class PublishedRow(NamedTuple):
    """A decoder's figures over AWGN at each of ``EBN0_DB``, with None where its source gives none."""

    decoder: str
    source: str
    minus_ln_ber: list[float | None]
    word_error_rate: list[float | None]


def published_rows(code: BinaryCode) -> list[PublishedRow]:
    """The rows for a code with exactly one of the papers' parity-check matrices, wherever it came from."""
    data = catalogue()
    name = data["matrices"].get(matrix_digest(code)) if code.n <= _checks.MAX_DENSE_LENGTH else None
    rows = []
    for curve in data["curves"].values():
        decoder, _, code_name = curve["label"].rpartition(", ")
        if code_name == name:
            source = "{source}; {read}".format(**data["sources"][curve["source"]])
            rows.append(
                PublishedRow(decoder, source, _cells(curve, "minus_ln_ber"), _cells(curve, "error_rate"))
            )
    return rows


def _cells(curve: dict[str, Any], key: str) -> list[float | None]:
    figures = dict(zip(curve["ebn0_db"], curve[key], strict=True)) if key in curve else {}
    return [figures.get(ebn0_db) for ebn0_db in EBN0_DB]


def matrix_digest(code: BinaryCode) -> str:
    """16 digits of the SHA-256 of the parity-check matrix's shape and entries."""
    checks = code.parity_check_matrix().cpu().numpy()
    return hashlib.sha256(f"{checks.shape}".encode() + checks.tobytes()).hexdigest()[:16]
