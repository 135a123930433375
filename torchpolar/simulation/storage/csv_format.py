"""The results file: one line for each stretch of frames, as we write it or a spreadsheet saves it."""

import csv
import io
import json
import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from torchpolar._files import StrPath, decode_text, encoding_of, refuse_newer
from torchpolar._version import __version__
from torchpolar.simulation.axes import AXES, NOISE
from torchpolar.simulation.counts import COUNTS, Counts, is_possible
from torchpolar.simulation.rare.replicates import Replicate
from torchpolar.simulation.results import Result
from torchpolar.simulation.storage import upgrades
from torchpolar.simulation.tables import printable

VERSION = 4
_FORMAT = f"torchpolar-results-{VERSION}"
_FORMATS = {f"torchpolar-results-{version}": version for version in range(1, VERSION + 1)}

# "format" comes last and never varies, so a line that was cut short shows it.
COLUMNS = (
    *("label", *AXES, "axis", *COUNTS, "replicate", "first_frame", "stop", "seed"),
    *("link", "channel", "n", "symbols", "curve", "task", "stream", "torchpolar_version", "format"),
)
_MAY_BE_EMPTY = (*AXES, "level_errors", "stop", *upgrades.LATER_COLUMNS)
_NAME = re.compile(r"[0-9a-f]{16}(\.([a-z2-7]{32})+)?")
# A spreadsheet would take these for a formula, a number, a date or a truth value, and pandas for a gap.
_NOT_TEXT = re.compile(
    r"""[\s'=+\-@#]|[^a-z]*(e[^a-z]*)?$|(true|false|nan|n/?a|null|none|<na>|inf)$""", re.IGNORECASE
)


class Row(NamedTuple):
    """``result`` counts the frames from ``first_frame`` on, in the ``stream`` of one task and seed."""

    result: Result
    first_frame: int
    stream: str
    seed: int | None  # None if a spreadsheet has made it unreadable
    version: int = VERSION
    line: int = 0
    replicate: Replicate | None = None  # in a row of no frames

    @property
    def counts(self) -> Counts:
        return Counts.of(self.result)


@dataclass
class Sheet:
    """A file's rows, and how it is written, so that new rows can match."""

    rows: list[Row] = field(default_factory=list)
    header: list[str] = field(default_factory=list)
    delimiter: str = ","
    encoding: str = "utf-8"
    length: int = 0  # in bytes, without a torn last line
    open_line: bool = False  # the last line is whole but lacks its line end
    checked: bool = False  # the header has each column once

    def encode(self, row: Row) -> bytes:
        """The bytes that add ``row`` after the first ``length`` bytes of the file."""
        r = row.result
        cells: dict[str, Any] = vars(r) | {
            "label": "'" + r.label if _NOT_TEXT.match(r.label) else r.label,
            "level_errors": "|".join(map(str, r.level_errors)),
            "counts": json.dumps(dict(r.counts)) if r.counts else None,
            "replicate": row.replicate and row.replicate.as_text(),
            "axis": r._axis,
            "link": r.link or None,
            "seconds": round(r.seconds, 4),
            "first_frame": row.first_frame,
            "stop": r.status,
            "seed": row.seed,
            "symbols": r._symbols,
            "curve": r._curve,
            "stream": row.stream,
            "torchpolar_version": f"v{__version__}",  # without the v, a spreadsheet might see a date
            "format": _FORMAT,
        }
        for name in upgrades.LATER_COLUMNS:
            if self.header and name not in self.header and cells[name] is not None:
                cells["stream"] += f" {name}={quote(str(cells[name]))}"
        text = io.StringIO("\n" * self.open_line)
        text.seek(0, io.SEEK_END)
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator="\n")
        if not self.header:
            writer.writerow(COLUMNS)
        values = (cells[name] if name in COLUMNS else None for name in self.header or COLUMNS)
        mark = "," if self.delimiter == ";" else "."
        writer.writerow(repr(v).replace(".", mark) if isinstance(v, float) else v for v in values)
        return text.getvalue().encode(self.encoding)


def parse(data: bytes, path: StrPath) -> Sheet:
    """Read a results file. A last line that was cut short is left out."""
    sheet = Sheet(encoding=encoding_of(data))
    whole = _whole_lines(data, sheet.encoding)
    lines = decode_text(data[:whole], path).split("\n")[:-1]
    for number, line in enumerate(lines, 1):
        _take(sheet, line, number, path)
    sheet.length = whole
    last = data[whole:].decode(sheet.encoding, "replace").lstrip("\ufeff")
    if last and _is_whole(sheet, last):
        _take(sheet, decode_text(data, path).rpartition("\n")[2], len(lines) + 1, path)
        sheet.length, sheet.open_line = len(data), True
    if not sheet.header and (any(map(str.strip, lines)) or sheet.open_line):
        raise ValueError(
            f"{path} is not a results file: no line names the columns {', '.join(COLUMNS[:7])}, …"
        )
    return sheet


def _whole_lines(data: bytes, encoding: str) -> int:
    """The length of the data up to its last line end."""
    ends = {end.encode(encoding) for end in "\r\n"}
    unit = len("\n".encode(encoding))
    stops = range(len(data) // unit * unit, 0, -unit)
    return next((stop for stop in stops if data[stop - unit : stop] in ends), 0)


def _is_whole(sheet: Sheet, line: str) -> bool:
    """Whether a last line with no line end is anything but the start of one that we were writing."""
    line = line.rstrip("\0\ufffd")  # a power cut leaves zeros, and a full disk half a character
    if not sheet.header:
        return not any(
            ",".join(each).startswith(line) for each in (COLUMNS, *upgrades.earlier_headers(COLUMNS))
        )
    with suppress(csv.Error):
        cells = _split(line, sheet.delimiter)
        if len(cells) == len(sheet.header) and sheet.header[-1] == "format":
            return not _FORMAT[:-1].startswith(cells[-1])
        # With the columns in another order, a last number might have lost digits. It is run again.
        return len(cells) >= len(sheet.header) and sheet.header[-1] not in COLUMNS
    return False


def _split(line: str, delimiter: str) -> list[str]:
    return list(map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), ())))


def _take(sheet: Sheet, line: str, number: int, path: StrPath) -> None:
    """Add one line to the sheet. A header may come again, as it does when files are joined."""
    try:
        if "stream" in line.lower():
            for delimiter in ",;\t|":
                names = [name.lower() for name in _split(line.lstrip("\ufeff"), delimiter)]
                if {"stream", "format"} <= set(names):
                    sheet.header, sheet.delimiter, sheet.checked = names, delimiter, False
                    return
        cells = _split(line, sheet.delimiter)
        if sheet.header and any(cells):
            sheet.rows.append(_row(sheet, cells, number))
        else:
            _check_version(line)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {number}: {error}") from None


def _check_version(text: str) -> None:
    if found := re.search(r"torchpolar-results-(\d{1,9})", text):
        refuse_newer(int(found[1]), VERSION)


def _row(sheet: Sheet, values: list[str], line: int) -> Row:
    cells, version = _cells(sheet, values)
    for name in "curve", "task", "stream":
        if cells[name][:1] != name[0] or not _NAME.fullmatch(cells[name], 1):
            raise ValueError(
                f"{name} must start with {name[0]!r} and 16 hexadecimal digits, got {cells[name]!r}"
            )
    fields = _fields(cells)
    upgrades.upgrade_fields(fields, version)
    result = Result(**fields)
    if not is_possible(result, result._symbols):
        raise ValueError(
            f"{result.frames} frames cannot give {result.errors} errors with {result.symbol_errors} "
            f"symbol errors and level errors {cells['level_errors']!r}"
        )
    seed = re.fullmatch(r"(\d{1,20})([.,]0+)?", cells["seed"])
    first_frame = _count("first_frame", cells["first_frame"])
    replicate = Replicate.from_text(cells["replicate"], result.seconds) if cells["replicate"] else None
    if cells["stop"] == "estimate" and not replicate:
        raise ValueError("replicate is empty, but the row is that of an estimate")
    return Row(result, first_frame, cells["stream"], int(seed[1]) if seed else None, version, line, replicate)


def _cells(sheet: Sheet, values: list[str]) -> tuple[dict[str, str], int]:
    """A line's text under each of today's columns, and its version."""
    header = sheet.header
    cells = dict(zip(header, values, strict=False))
    version = _FORMATS.get(cells.get("format", ""))
    if version is None:
        _check_version(" ".join(values[1:]))
    for name in () if sheet.checked else COLUMNS:
        if header.count(name) not in ((0, 1) if name in upgrades.LATER_COLUMNS else (1,)):
            raise ValueError(f"the header must name the column {name} once, not {header.count(name)} times")
    sheet.checked = True
    is_short = len(values) < len(header) and not set(COLUMNS).isdisjoint(header[len(values) :])
    if is_short or any(values[len(header) :]):
        raise ValueError(f"the header has {len(header)} columns, but this line has {len(values)}")
    if version is None:
        raise ValueError(f"format must be {_FORMAT}, got {cells['format']!r}")
    cells["stream"], *added = cells["stream"].split(" ")
    for name, _, value in (each.partition("=") for each in added):
        if name in upgrades.LATER_COLUMNS:
            cells[name] = unquote(value)
    for name in _MAY_BE_EMPTY:
        if cells.get(name, "NA") == "NA":  # as R writes an empty cell
            cells[name] = ""
    upgrades.upgrade_cells(cells, version)
    return cells, version


def _fields(cells: dict[str, str]) -> dict[str, Any]:
    """The arguments of a line's ``Result``."""
    levels, symbols, axis = cells["level_errors"], _count("symbols", cells["symbols"]), cells["axis"]
    if axis not in AXES:
        raise ValueError(f"axis must be one of {', '.join(AXES)}, got {axis!r}")
    needed = axis, NOISE.key
    fields: dict[str, Any] = {
        key: _real(key, cells[key]) if cells[key] or key in needed else None for key in AXES
    }
    for name in "frames", "errors", "symbol_errors", "n":
        fields[name] = _count(name, cells[name])
    for name in "code_bit_errors", "ml_errors":
        fields[name] = _count(name, cells[name]) if cells[name] else None
    return fields | {
        "level_errors": tuple(_count("level_errors", part.strip()) for part in levels.split("|") if levels),
        "seconds": _real("seconds", cells["seconds"]),
        "counts": _own_counts(cells["counts"]) if cells["counts"] else {},
        "label": printable(unicodedata.normalize("NFC", cells["label"].removeprefix("'"))) or cells["curve"],
        "channel": printable(cells["channel"]),
        "link": printable(cells["link"]),
        "k": None if levels else symbols,
        "status": "max_errors" if cells["stop"] == "max_errors" else "stored",
        "task": cells["task"],
        "_curve": cells["curve"],
        "_symbols": symbols,
        "_given": axis,
    }


def _own_counts(text: str) -> dict[str, float]:
    with suppress(ValueError, RecursionError):
        found = json.loads(text)
        if isinstance(found, dict) and all(type(value) in (int, float) for value in found.values()):
            return {printable(name): value for name, value in found.items()}
    raise ValueError(f'counts must hold numbers by name, as in {{"bursts": 3}}, got {text!r:.80}')


def _real(name: str, text: str) -> float:
    try:
        value = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a number, got {text!r}")
    return value


def _count(name: str, text: str) -> int:
    """A whole number, also as 1234.0 or 1,234,567. Forms that may have lost digits are refused."""
    if text.isdecimal() and len(text) <= 18:
        return int(text)
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", text):
        raise ValueError(f"{name} is {text!r}, which may or may not be thousands; save plain digits")
    if found := re.fullmatch(r"(\d{1,18})([.,]0+)?", text):
        return int(found[1])
    if re.fullmatch(r"[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3}){0,4}", text):
        return int(re.sub(r"\D", "", text))
    raise ValueError(f"{name} must be a whole number with all its digits, got {text!r}")
