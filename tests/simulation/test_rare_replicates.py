"""How replicates are judged, escalated, stored and shown. Most are made up, so that little is decoded."""

import json
import math
import time
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from scipy.stats import t as student

import torchpolar as tp
from torchpolar.cli import main
from torchpolar.simulation import Estimate, Result, Results, plot, read_results
from torchpolar.simulation.rare.estimate import estimated
from torchpolar.simulation.rare.job import ReplicateJob
from torchpolar.simulation.rare.replicates import Part, Replicate

pytestmark = pytest.mark.filterwarnings("ignore:the estimate at")
CODE = tp.PolarCode(4, [3])
BLANK = Result(label="Made up", ebn0_db=9.0, n=4, k=1)


def part(rate, ancestors):
    return Part(rate, rate**2 / ancestors, rate, 4 * rate, None)


def judged(louder, impulses=None):
    """From each replicate's parts. Without any of their own, the impulses find the same."""
    pairs = enumerate(zip(louder, impulses or louder, strict=True))
    return estimated(BLANK, [Replicate(1, number, 10, *pair, False) for number, pair in pairs], "stored")


def run(**options):
    return tp.simulate_rare(CODE, tp.SCDecoder(CODE), **{"ebn0_db": 9} | options)


@pytest.fixture
def jobs(monkeypatch, tmp_path, threads):
    """The effort and number of each job. It finds about 1e-9, from one ancestor under too little effort."""
    monkeypatch.chdir(tmp_path)
    threads(1)
    done = []

    def made_up(job, runner):
        done.append((job.effort, job.number))
        rate = 1e-9 * (1 + 0.1 * (-1) ** job.number)
        found = [{"0 4": part(rate, 20 if job.effort >= 0.4 / each.noise else 1)} for each in job.points]
        return [Replicate(job.effort, job.number, 10, parts, parts, False) for parts in found]

    monkeypatch.setattr(ReplicateJob, "run", made_up)
    return done


def test_the_interval_is_students_on_a_log_scale():
    rates = np.array([8, 12, 9, 11, 7, 13, 10, 10]) * 1e-13
    found = judged([{"0 4": part(rate, 1000)} for rate in rates])
    reach = student.ppf(0.975, 7) * rates.std(ddof=1) / rates.mean() / math.sqrt(8)
    assert found.reliable
    assert np.log(np.array(found.interval) / 1e-12) == pytest.approx([-reach, reach])


def test_replicates_that_agree_by_chance_are_no_surer_than_their_ancestors():
    found = judged([{"0 4": part(1e-12, 8)}] * 8)
    assert found.ancestors == pytest.approx(64)
    assert found.interval[1] / 1e-12 == pytest.approx(math.exp(student.ppf(0.975, 7) / 8))


@pytest.mark.parametrize(
    ("louder", "impulses", "reason"),
    [
        ([{"0 4": part(1e-12, 50)}] * 7, None, "7 of the 8 replicates"),
        ([{"0 4": part(1e-12, 3)}] * 8, None, "about 24 ancestors, where 30"),
        ([{"0 4": part(1e-12, 1)}] * 100, None, "about 100 ancestors, where 200"),
        ([{"0 4": part(1e-12, 1000)}] * 7 + [{"0 4": part(1e-11, 1000)}], None, "replicates disagree"),
        ([{"0 4": part(1e-12, 50)}] * 8, [{}] * 7 + [{"0 4": part(2e-11, 1)}], "find different failures"),
        ([{"0 4": part(1e-12, 50)}] * 8, [{"0 4": part(1.6e-12, 50)}] * 8, "find different failures"),
    ],
)
def test_each_doubt_gives_its_reason(louder, impulses, reason):
    found = judged(louder, impulses)
    assert not found.reliable
    assert reason in found.reason


def test_a_floor_that_a_lower_effort_met_is_not_forgotten():
    def replicates(effort, rates):
        return [Replicate(effort, i, 10, {"0 4": part(each, 50)}, {}, False) for i, each in enumerate(rates)]

    thorough = replicates(2, [1e-12] * 8)
    assert estimated(BLANK, replicates(1, [1e-13] * 3 + [8e-12]) + thorough, "stored").reliable
    found = estimated(BLANK, replicates(1, [1e-12] * 3 + [4e-5]) + thorough, "stored")
    assert not found.reliable
    assert "another effort found 1e-05" in found.reason


def test_each_kind_comes_from_the_start_that_found_it():
    louder = [{"0 6": part(3e-12, 50), "0 4": part(1e-13, 50), "0 2 impulse": part(1.2e-12, 1)}] * 8
    impulses = [{"0 6": part(1e-13, 2), "0 4": part(2e-12, 50), "0 2 impulse": part(1e-12, 50)}] * 8
    found = judged(louder, impulses)
    assert found.reliable
    assert found.error_rate / 1e-12 == pytest.approx(3 + 2 + 1)
    # What louder noise found of the second kind may be other failures, so it raises the upper limit.
    assert (found.interval[1] - found.error_rate**2 / found.interval[0]) / 1e-13 == pytest.approx(1)


def test_too_few_ancestors_bring_more_effort_and_at_last_an_end(jobs):
    easy, hard, hopeless = run(ebn0_db=None, noise=[0.5, 0.25, 0.05], out="rare.csv")
    assert [each.status for each in (easy, hard, hopeless)] == ["precision", "precision", "out_of_reach"]
    assert [each.replicates for each in (easy, hard, hopeless)] == [8, 8, 16]
    assert [each.decodes for each in (easy, hard, hopeless)] == [80, 160, 320]
    assert [effort for effort, _ in jobs] == [1] * 8 + [2] * 8 + [4] * 16
    assert [each.error_rate for each in read_results("rare.csv")] == [easy.error_rate] * 3


def test_a_run_goes_on_from_its_file_and_seeds_add(jobs):
    assert run(out="rare.csv", max_replicates=3)[0].status == "max_replicates"
    resumed = run(out="rare.csv")
    assert jobs == [(1, number) for number in range(8)]
    assert run(out="rare.csv") == resumed
    assert run(out="rare.csv", precision=0.2) == resumed
    assert len(jobs) == 8
    assert run() == resumed
    run(out="other.csv", seed=1)
    assert read_results("rare.csv", "other.csv", "rare.csv")[0].replicates == 16


def test_decoders_that_differ_only_on_rare_frames_share_no_replicates(jobs):
    def clipping(limit):
        return lambda llr: llr.clamp(-limit, limit).sum(1, keepdim=True) < 0

    options = {"ebn0_db": 9, "max_replicates": 2, "out": "rare.csv"}
    with pytest.warns(UserWarning, match="not reliable"):
        first, _, _ = (tp.simulate_rare(CODE, clipping(limit), **options) for limit in (100, 200, 100))
    assert (len(jobs), len(read_results("rare.csv"))) == (4, 2)
    counted = tp.simulate(CODE, clipping(100), ebn0_db=1, max_frames=10)
    assert str(counted + first).count("Word error rate") == 1  # one table for the one curve


@pytest.mark.parametrize("earlier", [False, True])
def test_estimates_are_never_added_to_counted_frames(jobs, earlier):
    if earlier:
        Path("rare.csv").write_bytes((Path(__file__).parents[1] / "stored" / "results-1.csv").read_bytes())
    options = {"ebn0_db": 9, "out": "rare.csv", "label": "Mine"}
    tp.simulate(CODE, tp.SCDecoder(CODE), max_frames=100, **options)
    (found,) = run(**options)
    (counted,) = tp.simulate(CODE, tp.SCDecoder(CODE), max_frames=300, **options)
    stored, again = (each for each in read_results("rare.csv") if each.label == "Mine")
    assert (type(stored), stored.frames, stored.errors) == (Result, 300, counted.errors)
    assert (type(again), again.frames, again.interval) == (Estimate, 0, found.interval)
    assert pandas.read_csv("rare.csv").query("label == 'Mine'")["frames"].sum() == 300


@pytest.mark.parametrize(("old", "new"), [("[1.1", "[-1.1"), ("0 4", "level"), ('""effort"":1,', "")])
def test_an_edited_replicate_is_refused_with_its_line(jobs, old, new):
    run(out="rare.csv", max_replicates=1)
    Path("rare.csv").write_text(Path("rare.csv").read_text().replace(old, new))
    with pytest.raises(ValueError, match="line 2: replicate must hold"):
        read_results("rare.csv")


def test_tables_and_plots_mark_estimates_and_doubts(jobs):
    curve = run(ebn0_db=None, noise=[0.5, 0.05])
    text, latex = str(curve), curve.to_latex()
    assert "≈ 1.00e-09  " in text
    assert "≈ 1.00e-09?" in text
    assert "Not reliable at 0.05: the failing frames descend" in text
    assert "Not reliable" in curve._repr_html_()
    assert "not reliable" in latex
    assert latex.count(r"\approx 1.00") == 2
    assert "unreliable estimate" in curve.to_pgfplots()
    assert (curve + Results([BLANK])).to_pandas()["estimated"].tolist() == [True, True, False]
    lines = {line.get_label().rpartition(", ")[2]: line for line in plot(curve, ax=Figure().subplots()).lines}
    assert list(lines["estimated"].get_xdata()) == [0.5]
    assert list(lines["unreliable estimate"].get_xdata()) == [0.05]


def test_a_config_counts_one_curve_and_estimates_another(jobs, capsys):
    Path("both.yaml").write_text(
        "code: {n: 4, k: 1, ebn0_db: 0}\nmax_frames: 100\nplot: null\n"
        "curves: [{ebn0_db: 1}, {ebn0_db: 9, rare: {max_replicates: 3}}]"
    )
    main(["simulate", "both.yaml"])
    counted, found = read_results("runs/both.csv")
    assert (counted.frames, found.replicates) == (100, 3)
    main(["simulate", "both.yaml", "--rare", "true", "--ebn0-db", "9"])
    assert read_results("runs/both.csv")[1].reliable
    assert "goes on from 3 replicates" in capsys.readouterr().err


def test_replicates_differ_but_threads_and_batches_change_none(threads, tmp_path):
    threads(1)
    alone = run(max_replicates=2, precision=0.2, out=tmp_path / "rare.csv")
    found = [json.loads(text)["from_louder"] for text in pandas.read_csv(tmp_path / "rare.csv")["replicate"]]
    assert found[0] != found[1]
    threads(2)
    assert run(max_replicates=2, precision=0.2, batch_size=40) == alone


def test_the_time_limit_ends_a_replicate(threads):
    def slow(llr):
        time.sleep(0.01)
        return llr.sum(1, keepdim=True) < 0

    (found,) = tp.simulate_rare(CODE, slow, ebn0_db=14, time_limit=0.5)
    assert (found.status, found.reliable, found.replicates) == ("time_limit", False, 0)
    assert math.isnan(found.error_rate)
