import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchpolar.cli.config import read_config, read_flags

CLEAN = "# σ\nlabel: Λ\n\nvnr_db: [1, 1.5]\ndecoder:\n  list_size: 8\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "my.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    config = read(CLEAN.replace("\n", newline).encode(encoding))
    assert config == {"label": "Λ", "vnr_db": [1, 1.5], "decoder": {"list_size": 8}}
    assert config["decoder"].places["list_size"].endswith("my.yaml, line 6")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("1e-5", 1e-5), ("1e6", 1e6), ("1E+6", 1e6), ("2.5e3", 2500), ("-.5", -0.5), ("1_000_000", 10**6)],
        *[
            ("010", 10),
            ("0x4601", 17921),
            ("1:30", "1:30"),
            ("2024-01-01", "2024-01-01"),
            ("", None),
            ("True", True),
        ],
        *[("18446744073709551615", 2**64 - 1), ("'1e6'", "1e6"), ("=", "=")],
    ],
)
def test_values_mean_what_people_take_them_to(read, text, value):
    assert read(f"key: {text}")["key"] == read_flags({"key": text})["key"] == value


@pytest.mark.parametrize("label", ["1.10", "no", "007", "1e5", "=x"])
def test_a_label_stays_as_typed(read, label):
    assert read(f"label: {label}")["label"] == read_flags({"label": label})["label"] == label


def test_anchors_and_merges(read):
    assert read("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}")["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\n\nseed: 2", "line 3: 'seed' is given twice"),
        ("decoder:\n\tlist_size: 8", "line 2: .*indent with spaces"),
        ("seed: 1\nvnr_db: [1, 2", "line 2: .*expected ',' or ']'"),
        ("seed: 1\nformat: 2", "line 2: format version 2 is newer than 1.*upgrade"),
        ("format: csv", "line 1: format must be 1, got 'csv'"),
        ("a: !!python/name:math.pi", "line 1: could not determine a constructor"),
        ("a: 1\nb: \x07", "line 2: character 0x07"),
        ("a: 1\nlabel: é".encode("cp1252"), "line 2: byte 0xe9 is not UTF-8"),
        ("# only a comment", "lines of 'key: value', got nothing"),
        ("- 1", "got list"),
    ],
)
def test_mistakes_give_the_file_the_line_and_the_cause(read, text, message):
    with pytest.raises(ValueError, match=rf"my\.yaml.*{message}"):
        read(text)


PIECES = [
    *"[]{}:,-?&*#'\"\n\t |>%",
    "a",
    "1e5",
    ": ",
    "<<",
    "!!int ",
    "!!map ",
    "!!bool ",
    "!!set ",
    "format",
    "label",
]


@given(st.binary(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_file_is_read_or_refused_with_its_name(read, content):
    try:
        outcome = isinstance(read(content), dict)
    except ValueError as error:
        outcome = "my.yaml" in str(error)
    assert outcome
