import csv
import errno
import io
import os
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpolar as tp
from torchpolar.simulation import read_results, session
from torchpolar.simulation.engine.chunks import draws_on
from torchpolar.simulation.engine.runner import Runner


def counts(result):
    return result.frames, result.errors, result.symbol_errors, result.level_errors


@pytest.fixture
def out(tmp_path):
    return tmp_path / "new folder" / "results.csv"


@pytest.fixture
def three_rows(run, out):
    """The bytes of a file that reached 9,000 frames in three steps."""
    for frames in (1000, 2500, 9000):
        run(max_frames=frames, batch_size=10_000, out=out, label="Λ, $x", seed=2**63 + 1)
    return out.read_bytes()


def test_any_sequence_of_limits_gives_the_counts_of_a_fresh_run(run, out):
    for limits in (
        (1234, None),
        (9999, 200),
        (30_000, None),
        (5000, None),
        (30_000, 200),
        (10**6, 900),
        (10**6, 7),
    ):
        options = dict(zip(("max_frames", "max_errors"), limits, strict=True))
        assert run(out=out, **options) == run(**options)
    (stored,) = read_results(out)
    assert counts(stored) == counts(run(max_frames=stored.frames))
    table = pd.read_csv(out)
    assert (table.frames.sum(), table.errors.sum()) == (stored.frames, stored.errors)
    assert set(table.vnr_db) == {1.5}


def test_a_row_that_runs_past_the_last_error_is_not_taken_for_the_end(run, out):
    fresh = run(max_errors=40)
    assert run(out=out, max_frames=fresh.frames + 1).errors == 40
    assert run(out=out, max_errors=40) == fresh


def test_a_run_says_what_it_takes_from_the_file(run, out, capsys):
    for frames in 1200, 2000, 2000:
        run(out=out, max_frames=frames, label="mine")
    assert capsys.readouterr().err.splitlines() == [
        f"mine, VNR (dB) 1.5: resumes from 1,200 frames stored in {out}",
        f"mine, VNR (dB) 1.5: already has 2,000 frames stored in {out}",
    ]


@pytest.mark.parametrize("limit", [{"max_frames": 5001}, {"max_errors": 50}])
def test_a_finished_point_is_not_run_again(run, out, monkeypatch, limit):
    first, data = run(out=out, **limit), out.read_bytes()
    monkeypatch.delattr(Runner, "run")
    assert run(out=out, **limit) == first
    assert out.read_bytes() == data


def test_ctrl_c_prints_the_table_and_loses_nothing(run, out, monkeypatch, capsys, threads):
    threads(1)
    finished, original = [], Runner.run

    def interrupted(runner, job):
        if len(finished) == 2:
            raise KeyboardInterrupt
        finished.append(original(runner, job))
        return finished[-1]

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "run", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(out=out, max_frames=10**12)
    frames = finished[-1].stop
    assert f"{frames:,}" in capsys.readouterr().out.splitlines()[-1]
    assert read_results(out)[0].frames == frames
    assert run(out=out, max_frames=frames + 5000) == run(max_frames=frames + 5000)


def test_a_file_cut_at_any_byte_resumes(run, out, three_rows):
    options = {"max_frames": 9000, "seed": 2**63 + 1, "label": "Λ, $x"}
    expected = run(**options)
    ends = [index for index, byte in enumerate(three_rows) if byte == ord("\n")]
    for size in range(len(three_rows)):
        out.write_bytes(three_rows[:size])
        whole_rows = sum(size >= end for end in ends[1:])
        assert sum(r.frames for r in read_results(out)) == (0, 1000, 2500, 9000)[whole_rows]
        if size % 41 == 0 or size in ends:
            assert run(out=out, **options) == expected
            assert pd.read_csv(out).errors.sum() == expected.errors


def test_a_full_disk_leaves_the_file_as_it_was(run, out, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(out=out, max_frames=1000)
    data = out.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left on device; earlier counts are safe.*results\.csv"):
            run(out=out)
    assert out.read_bytes() == data
    assert run(out=out) == run()


def test_runs_that_share_a_file_count_each_frame_once(run, lattice, out, monkeypatch, threads):
    threads(1)
    monkeypatch.setattr(session, "_FIRST_SAVE_SECONDS", 0)

    def one(seed, batch_size):
        return run(
            tp.MultistageDecoder(lattice), out=out, seed=seed, batch_size=batch_size, max_frames=150_000
        )

    with ThreadPoolExecutor(3) as pool:
        first, twin, other = pool.map(one, (0, 0, 1), (700, 1100, 900))
    assert first == twin == run(max_frames=150_000)
    table = pd.read_csv(out)
    assert (table.frames.sum(), table.errors.sum()) == (300_000, first.errors + other.errors)


@pytest.mark.filterwarnings("ignore:.*under another task")
def test_files_merge_across_seeds_and_never_across_tasks(run, lattice, tmp_path):
    a, b, joined = (tmp_path / name for name in ("a.csv", "b.csv", "joined.csv"))
    run(out=a, max_frames=7000)
    longest, other_seed = run(out=b, max_frames=9000, batch_size=500), run(out=b, seed=1)
    exact = run(tp.MultistageDecoder(lattice, check_node="exact"), out=a)
    joined.write_bytes(a.read_bytes() + b.read_bytes() + a.read_bytes())
    for results in (read_results(a, b, a), read_results(joined)):
        assert [(r.frames, r.errors) for r in results] == [
            (29_000, longest.errors + other_seed.errors),
            (20_000, exact.errors),
        ]
    assert f"{exact.label} (2)" in str(results)


def test_a_missing_row_is_reported_and_run_again(run, out, three_rows):
    lines = three_rows.splitlines(keepends=True)
    out.write_bytes(b"".join(lines[:2] + lines[3:]))
    with pytest.warns(UserWarning, match="line 3: frames from 1000 on are left out"):
        assert read_results(out)[0].frames == 1000
    expected = run(out=out, seed=2**63 + 1)
    assert counts(read_results(out)[0]) == counts(expected) == counts(run(seed=2**63 + 1))


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    delimiter=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\n\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "sep=;", "My results"]),
    last_newline=st.booleans(),
    shuffler=st.randoms(use_true_random=False),
)
def test_a_spreadsheets_copy_reads_and_resumes(
    run, out, three_rows, encoding, delimiter, newline, quoting, title, last_newline, shuffler
):
    out.write_bytes(three_rows)
    clean = read_results(out)
    header, *rows = csv.reader(io.StringIO(three_rows.decode()))
    shuffler.shuffle(rows)
    for row in rows:
        row[header.index("seed")] = "9.22337E+18"
        row[1:] = [cell.replace(".", ",") if delimiter == ";" else cell for cell in row[1:]]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting)
    writer.writerows([["Notes", *header], *(["mine", *row] for row in rows)])
    body = (title + newline if title else "") + text.getvalue()
    out.write_bytes((body if last_newline else body.rstrip()).encode(encoding))
    assert read_results(out) == clean
    extended = run(out=out, max_frames=9100, seed=2**63 + 1)
    assert counts(read_results(out)[0]) == counts(extended) == counts(run(max_frames=9100, seed=2**63 + 1))


@given(st.data())
def test_damage_is_read_or_refused_with_the_files_name(out, three_rows, recwarn, data):
    start = data.draw(st.integers(0, len(three_rows)))
    out.write_bytes(three_rows[:start] + data.draw(st.binary(max_size=4)) + three_rows[start + 2 :])
    try:
        outcome = all(0 <= r.errors <= r.frames for r in read_results(out))
    except ValueError as error:
        outcome = str(error).startswith(str(out))
    assert outcome


@pytest.mark.parametrize(
    "label", ["=1+1", "+x", "-1", "@a", "'q", "007", "1e5", "NA", "3/4", 'a,"b";c', "stream,format"]
)
def test_labels_stay_text(run, out, label):
    run(out=out, label=label, max_frames=10)
    assert read_results(out)[0].label == label
    (cell,) = pd.read_csv(out).label
    assert cell.removeprefix("'") == label
    assert cell[0] not in "=+-@"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"results-4", b"results-5", "line 2: format version 5 is newer than 4.*upgrade"),
        (b",1500,", b",1.5E+03,", "line 3: frames must be a whole number with all its digits, got '1.5E"),
        (b",1000,", b",1.000,", "line 2: frames is '1.000', which may or may not be thousands"),
        (b",1000,", b",1,", "line 2: 1 frames cannot give"),
        (b",1500,", b",", "line 3: the header has 28 columns, but this line has 27"),
        (b",1.5,", b",,", "line 2: vnr_db must be a number, got ''"),
        (b",errors,", b",mistakes,", "line 2: the header must name the column errors once"),
        (b",stream,", b",", "is not a results file"),
        ("Λ".encode(), b"\xe9", "line 2: byte 0xe9 is not UTF-8"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(run, out, three_rows, old, new, message):
    out.write_bytes(three_rows.replace(old, new))
    for use in (read_results, lambda path: run(out=path)):
        with pytest.raises(ValueError, match=rf"results\.csv,? {message}"):
            use(out)
    assert out.read_bytes() == three_rows.replace(old, new)


def test_someone_elses_file_is_not_written_to(run, tmp_path):
    (tmp_path / "notes.txt").write_text("one line with no end")
    with pytest.raises(ValueError, match="is not a results file"):
        run(out=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "one line with no end"


def test_a_gpus_rows_from_version_0_1_are_other_frames_of_the_same_task(run, tmp_path, monkeypatch, capsys):
    out = tmp_path / "gpu.csv"
    old = run(out=out, max_frames=3000)
    monkeypatch.setattr("torchpolar.simulation.session.draws_on", lambda _: draws_on(torch.device("cuda")))
    run(out=out, max_frames=1000)
    assert "has other frames of this task" in capsys.readouterr().err
    new = run(out=out, max_frames=2000)
    assert "resumes from 1,000 frames" in capsys.readouterr().err
    (merged,) = read_results(out, out)
    assert (merged.task, merged.frames, merged.errors) == (old.task, 5000, old.errors + new.errors)


@pytest.mark.parametrize("column", [b"mine", b"AWGN"])
def test_text_from_a_file_cannot_steer_the_terminal(run, out, column):
    run(out=out, label="mine", max_frames=10)
    out.write_bytes(out.read_bytes().replace(column, "a\x1b[2J\x9bb".encode()))
    (stored,) = read_results(out)
    assert r"a\x1b[2J\x9bb" in (stored.label, stored.channel)


def test_a_point_that_is_extended_by_its_noise_keeps_its_axis(out):
    code = tp.PolarCode(4, [3])
    (first,) = tp.simulate(code, tp.SCDecoder(code), esn0_db=2, max_frames=50, out=out)
    tp.simulate(code, tp.SCDecoder(code), noise=first.noise, max_frames=90, out=out)
    (stored,) = read_results(out)
    assert (stored.frames, stored.esn0_db, stored.ebn0_db) == (90, 2, first.ebn0_db)


def test_rows_name_the_version_that_wrote_them_with_or_without_its_column(run, out):
    run(out=out, max_frames=100)
    table = pd.read_csv(out)
    assert set(table.torchpolar_version) == {f"v{tp.__version__}"}
    for frames, edited in (
        (200, table.assign(torchpolar_version="03/01/2000")),
        (300, table.drop(columns="torchpolar_version")),
    ):
        edited.to_csv(out, index=False)
        run(out=out, max_frames=frames)
        assert counts(read_results(out)[0]) == counts(run(max_frames=frames))
        assert f"v{tp.__version__}" in out.read_text().splitlines()[-1]
