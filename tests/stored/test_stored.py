"""Files of every format. A failure here means that users' stored runs would be lost or mixed."""

import json
import math
import runpy
import shutil
import warnings
from pathlib import Path

import pytest
import torch

import torchpolar as tp
from torchpolar.cli import main
from torchpolar.simulation import read_results
from torchpolar.simulation.engine.runner import Runner


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent, tmp_path / "stored"))


def simulate(out, *flags):
    assert main(["simulate", "runs.yaml", "--out", out, *flags]) == 0
    return read_results(out)


def test_a_results_file_is_read():
    results = read_results("results-1.csv")
    first = results[0]
    assert (len(results), first.label, first.vnr_db) == (15, "SC", 1)
    assert (first.frames, first.errors, first.level_errors) == (4500, 441, (403, 38, 0))


def test_every_task_is_found_and_goes_on_from_its_last_frame(monkeypatch):
    stored, starts, run = Path("results-1.csv").read_bytes(), [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda runner, job: starts.append(job.start) or run(runner, job))
    before = simulate("results-1.csv")
    assert (starts, Path("results-1.csv").read_bytes()) == ([], stored)
    after = simulate("results-1.csv", "--max-frames=4501")
    assert starts == [4500] * sum(result.frames == 4500 for result in before)
    assert [result.task for result in after] == [result.task for result in before]
    assert Path("results-1.csv").read_bytes().startswith(stored)


def test_a_seed_a_lattice_file_and_a_checkpoint_give_the_counts_that_they_gave():
    assert simulate("fresh.csv") == read_results("results-1.csv")


def test_a_results_file_of_format_2_goes_on_from_its_last_frame(monkeypatch):
    lattice, code = tp.barnes_wall(16), tp.polar_code(32, 8, method="5g")
    runs = [
        (lattice, tp.MultistageDecoder(lattice), {"vnr_db": 1}),
        (code, tp.SCDecoder(code), {"esn0_db": -5}),
        (lattice, lambda y, sigma: y.round(), {"vnr_db": 8}),
    ]
    limits = {"max_frames": 900, "max_errors": None}
    fresh = [tp.simulate(source, decoder, **point, **limits)[0] for source, decoder, point in runs]
    starts, run = {}, Runner.run
    monkeypatch.setattr(
        Runner, "run", lambda runner, job: starts.setdefault(job.point.key, job.start) and run(runner, job)
    )
    for source, decoder, point in runs:
        tp.simulate(source, decoder, **point, **limits, out="results-2.csv")
    assert list(starts.values()) == [700] * 3
    assert [(r.frames, r.errors, r.ml_errors) for r in read_results("results-2.csv")] == [
        (r.frames, r.errors, r.ml_errors) for r in fresh
    ]


def test_only_the_corrected_runs_of_format_3_start_again_and_each_says_why(capsys):
    with pytest.warns(UserWarning, match="counted ml_errors from the LLRs of the channel Antipodal"):
        stored = {result.label: result for result in read_results("results-3.csv")}
    assert stored["nested"].ebn0_db == pytest.approx(
        9 - 10 * math.log10(2 * stored["nested"].k / stored["nested"].n)
    )
    for label, (source, decoder, point, reason) in runpy.run_path("runs_3.py")["runs"](Path()).items():
        options = {"max_frames": 400, "max_errors": None, "label": label, **point}
        with warnings.catch_warnings(record=True, action="always") as told:
            (found,) = tp.simulate(source, decoder, out="results-3.csv", **options)
        assert found == tp.simulate(source, decoder, **options)[0]
        assert ("resumes from 300" in capsys.readouterr().err) == (reason is None), label
        assert [reason in str(each.message) for each in told] == [True] * (reason is not None), label
    assert found.ml_errors is None
    with pytest.warns(UserWarning, match="ml_errors"):
        assert sorted(result.frames for result in read_results("results-3.csv")) == [300] * 6 + [400] * 14


def test_a_nested_code_and_compressed_bytes_mean_what_they_meant():
    code, stored = tp.load_code("nested-1.json"), json.loads(Path("nested-1-words.json").read_text())
    bits, words, compressed, decompressed = map(torch.tensor, stored.values())
    torch.testing.assert_close(code(bits), words, rtol=0, atol=1e-3)
    torch.testing.assert_close(code.shaping.decompress(compressed.byte()), decompressed, rtol=0, atol=1e-4)


def test_a_shortened_nested_code_keeps_its_cosets():
    code = tp.load_code("nested-2.json")
    assert (code.n, code.k) == (6, 9)
    assert code.point(torch.tensor([1, 0, 1, 1, 0, 0, 1, 1, 1])).tolist() == [1, 3, 0, 2, 3, 1]


def test_a_code_file_of_version_2_keeps_its_encoder():
    assert tp.load_code("code-2.json").generator_matrix().tolist() == [
        [1, 0, 0, 1, 0],
        [0, 1, 0, 1, 0],
        [0, 0, 1, 0, 0],
    ]


def test_a_code_file_of_version_3_keeps_its_decoder():
    decoder = tp.decoder_for(tp.load_code("code-3.json"))
    assert (decoder.code.info_positions.tolist(), decoder.list_size, decoder.adaptive) == ([1, 3], 2, "odds")


def test_lattice_files_of_version_2_keep_their_bases():
    assert tp.load_lattice("lattice-2-shortened.json").basis.tolist() == [[2, 0, 0], [1, 1, 0], [1, 0, 1]]
    assert tp.load_lattice("lattice-2-basis.json").basis.tolist() == [[1, 0], [0.5, 0.75**0.5]]
