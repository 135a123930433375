"""Files from the first release. A failure here means that users' stored runs would be lost or mixed."""

import shutil
from pathlib import Path

import pytest

from torchpolar.cli import main
from torchpolar.simulation import read_results
from torchpolar.simulation.runner import Runner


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
