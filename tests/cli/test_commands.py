import functools
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import torchpolar as tp
from torchpolar.cli import main
from torchpolar.simulation import read_results

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = "lattice: {name: barnes_wall, n: 16}\nvnr_db: [2, 3]\n"


@pytest.fixture(autouse=True)
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, with ``config`` saved as my.yaml."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, config=None):
        if config is not None:
            Path("my.yaml").write_text(config, "utf-8")
        return main(arguments), *capsys.readouterr()

    return command


def test_the_command_prints_the_version(command):
    assert command("--version") == (0, f"{tp.__version__}\n", "")


def test_a_config_gives_the_librarys_counts_a_file_and_a_plot(command):
    config = """
    lattice: {n: 32, k: [6, 26], sigma: 0.35}
    vnr_db: {start: 1, stop: 1.3, step: 0.1}
    max_frames: 1e3
    max_errors: null
    curves:
      - label: =SC $1
      - {decoder: {list_size: 4}, noise: 0.3, channel: AWGN, dtype: float32, seed: 1}
    """
    status, printed, complaints = command("simulate", "my.yaml", "--seed", "3", config=config)
    lattice = tp.polar_lattice(32, (6, 26), 0.35)
    simulate = functools.partial(tp.simulate, lattice, max_frames=1000, max_errors=None, seed=3)
    expected = [
        *simulate(tp.MultistageDecoder(lattice), vnr_db=[1, 1.1, 1.2, 1.3], label="=SC $1"),
        *simulate(tp.MultistageDecoder(lattice, list_size=4), noise=0.3),
    ]
    assert (status, complaints) == (0, "")
    assert [(r.label, r.task, r.errors) for r in read_results("runs/my.csv")] == [
        (r.label, r.task, r.errors) for r in expected
    ]
    assert printed.startswith("=SC $1\nVNR (dB)")
    assert Path("runs/my.png").read_bytes().startswith(b"\x89PNG")

    command("simulate", "my.yaml", "--max_frames=500", "--out=more.csv", "--plot=null")
    status, printed, _ = command("plot", "runs/my.csv", "more.csv", "-o", "both.svg")
    assert (status, printed.count(" 1,500 ")) == (0, 5)
    assert "=SC $1" in Path("both.svg").read_text("utf-8")
    assert not Path("more.png").exists()


def test_channels_and_a_decoders_parts_are_named_with_their_options(command):
    config = SMALL + (
        "channel: {name: ImpulsiveNoise, ratio: 3}\n"
        "decoder: {demapper: LaplaceDemapper, level_decoders: [{name: BPDecoder, iterations: 2}, null]}"
    )
    assert command("simulate", "my.yaml", "--max-frames=50", "--plot=null", config=config)[::2] == (0, "")
    lattice = tp.barnes_wall(16)
    parts = [tp.BPDecoder(lattice.codes[0], 2), None]
    decoder = tp.MultistageDecoder(lattice, demapper=tp.LaplaceDemapper(), level_decoders=parts)
    (expected,) = tp.simulate(
        lattice, decoder, vnr_db=2, max_frames=50, channel=lambda s: tp.ImpulsiveNoise(s, ratio=3)
    )
    assert read_results("runs/my.csv")[0].task == expected.task


@pytest.mark.parametrize(
    ("in_config", "flag", "expected"),
    [
        (None, None, {"list_size": 3, "adaptive": True}),
        (None, "{backend: numba}", {"list_size": 3, "adaptive": True}),
        (None, "{name: MultistageDecoder, adaptive: no}", {"list_size": 3}),
        ("{list_size: 1}", None, {}),
        ("{list_size: 5}", "{check_node: exact}", {"list_size": 5, "adaptive": True, "check_node": "exact"}),
        ("{list_size: 5}", "null", {"list_size": 3, "adaptive": True}),
        ("ExactDecoder", "MultistageDecoder", {"list_size": 3, "adaptive": True}),
    ],
)
def test_options_lie_over_the_config_and_the_saved_settings(command, in_config, flag, expected):
    lattice = tp.polar_lattice(16, (3, 9), 0.3, crc_bits=2)
    lattice.notes["decoder"] = {"list_size": 3, "adaptive": True}
    lattice.save("mine.json")
    config = f"lattice: mine.json\nvnr_db: 1\nmax_frames: 9\nplot: null\ndecoder: {in_config or ''}"
    assert command("simulate", "my.yaml", *[f"--decoder={flag}"] * bool(flag), config=config)[0] == 0
    (direct,) = tp.simulate(lattice, tp.MultistageDecoder(lattice, **expected), vnr_db=1, max_frames=9)
    assert read_results("runs/my.csv")[0].task == direct.task


@pytest.mark.parametrize(
    ("spec", "build"),
    [
        ("h.alist", lambda: tp.load_code("h.alist")),
        ("benchmark-polar-64-48", lambda: tp.load_code("benchmark-polar-64-48")),
        ("{name: nr_code, k: 20, n: 50}", lambda: tp.nr_code(20, 50)),
        ("{n: 24, k: 9, ebn0_db: 3}", lambda: tp.polar_code(24, 9, ebn0_db=3)),
        (
            "{name: linear_code, generator: [[1, 1, 0], [0, 1, 1]]}",
            lambda: tp.linear_code(generator=[[1, 1, 0], [0, 1, 1]]),
        ),
    ],
)
def test_any_code_in_a_config(command, spec, build):
    tp.polar_code(12, 5, method="5g").save("h.alist")
    config = f"code: {spec}\ndecoder: {{name: OSDecoder, order: 1}}\nesn0_db: [-1]\nmax_errors: 9\nplot: null"
    assert command("simulate", "my.yaml", config=config)[::2] == (0, "")
    assert (
        read_results("runs/my.csv")[0].frames
        == tp.simulate(code := build(), tp.OSDecoder(code, 1), esn0_db=-1, max_errors=9)[0].frames
    )
    assert command("plot", "runs/my.csv", "--rate=code_bit_error_rate", "--axis=ebn0_db")[0] == 0


def test_design_reports_and_saves_a_lattice_with_the_command_that_makes_it_again(command):
    status, printed, _ = command("design", "my.yaml", "--error-rate=1e-4", "--out=e8.json", config="n: 8")
    lattice = tp.load_lattice("e8.json")
    assert (status, lattice.k) == (0, (4,))
    assert printed.startswith(str(tp.design.report(lattice)))
    assert lattice.notes["command"] == "torchpolar design --n 8 --error-rate 0.0001"
    again = command(*lattice.notes["command"].split()[1:])[1].split()[-1]
    assert tp.load_lattice(again).fingerprint() == lattice.fingerprint()
    assert "--n: n must be at least 1" in command("design", "--n=0", "--error-rate=1e-4")[2]
    assert "give n and error_rate" in command("design")[2]


def test_design_replaces_only_a_lattice_file(command, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    tp.barnes_wall(16).save("mine.json")
    assert command("design", "--n=2", "--error-rate=1e-3", "--out=~/mine.json")[0] == 0
    command("simulate", "--lattice=~/mine.json", "--vnr-db=1", "--out=a.csv", "--plot=null")
    status, _, complaints = command("design", "--n=2", "--error-rate=1e-3", "--out=a.csv")
    assert status == 1
    assert "out would overwrite a.csv, which is not a lattice file" in complaints
    assert [result.n for result in read_results("a.csv")] == [2]


def test_a_threshold_search(command):
    status, printed, _ = command("simulate", "my.yaml", "--threshold=0.1", "--plot=null", config=SMALL)
    lattice = tp.barnes_wall(16)
    found = tp.simulation.find_threshold(lattice, tp.MultistageDecoder(lattice), 0.1)
    assert status == 0
    assert str(found).splitlines()[-1] in printed


@pytest.mark.parametrize("name", ["demo", "polar-code", "nested-code", "threshold", None])
def test_the_shipped_configs_and_the_starter_run(command, name):
    config = (CONFIGS / f"{name}.yaml").read_text("utf-8") if name else command("simulate", "--example")[1]
    limit = ["--threshold=0.2", "--max-errors=10"] if name == "threshold" else ["--max-frames=20"]
    assert command("simulate", "my.yaml", *limit, "--out=a.csv", "--plot=null", config=config)[::2] == (0, "")
    assert len(read_results("a.csv")) > 1


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (SMALL + "max_frame: 5", "my.yaml, line 3: unknown key 'max_frame'; did you mean 'max_frames'?"),
        (SMALL + "max_frames: 1,000", "line 3: max_frames must be an integer, got '1,000'"),
        (SMALL + "decoder:\n  adaptive: no\n  listsize: 8", "line 5: unknown key 'listsize'; did you mean"),
        (SMALL + "decoder: {list_size: 0}", "line 3: list_size must be"),
        (SMALL + "decoder: SCDecoder", "line 3: SCDecoder is for a code, but the config gives a lattice"),
        (
            SMALL + "decoder: Multistage",
            "line 3: unknown name 'Multistage'; did you mean 'MultistageDecoder'?",
        ),
        (SMALL + "channel: BSC", "line 3: channel gave BSC"),
        (SMALL + "channel: {name: AWGN, sigma: 1}", "line 3: the points set the channel's sigma"),
        (SMALL + "curves:\n- label: a\n- out: b.csv", "line 5: unknown key 'out'"),
        (SMALL + "curves:\n- label: a\n- max_errors: 0", "line 5: max_errors must be between"),
        (SMALL + "curves:\n- label: a\n- threshold: 2", "error_rate must be between"),
        (SMALL + "curves:\n- label: a\n- {threshold: 0.1, seed: -1}", "line 5: seed must be between"),
        (SMALL + "channel: ExactDecoder", "line 3: ExactDecoder is not a channel"),
        (SMALL + "device: gpu", "line 3: device must be 'cpu', 'cuda' or such as 'cuda:1', got 'gpu'"),
        (SMALL + "decoder: {checkpoint: }", "line 3: checkpoint must be a file's name"),
        (SMALL + "threshold: 1e-3", "line 2: vnr_db does not apply to a threshold search"),
        (SMALL + "plot: curve.doc", "line 3: a plot's name must end in"),
        (SMALL + "plot: my.yaml/a.png", "line 3: plot cannot be written"),
        (SMALL + "out: my.yaml", "my.yaml is not a results file"),
        ("lattice:\n  n: 0\n  k: [1]\n  sigma: 0.3", "line 2: n must be at least 1, got 0"),
        ("lattice: paper-1024\nvnr_db: {start: 2, stop: 1, step: 1}", "line 2: a step of 1.0 does not lead"),
        ("lattice: paper-1024", "my.yaml: give the points as one of"),
        ("vnr_db: 1", "my.yaml: give a lattice or a code"),
        (None, "my.yaml: No such file or directory"),
    ],
)
def test_a_mistake_is_one_line_with_its_place(command, config, message):
    status, printed, complaints = command("simulate", "my.yaml", config=config)
    assert (status, printed, complaints.count("\n")) == (1, "", 1)
    assert message in complaints


@pytest.mark.parametrize("arguments", [["simulat"], ["simulate"], ["simulate", "a", "--nope"], ["plot"]])
def test_bad_usage_is_one_line(command, arguments):
    status, _, complaints = command(*arguments)
    assert (status, complaints.count("\n")) == (2, 1)


def test_sigterm_prints_the_table_and_another_process_resumes(command):
    Path("my.yaml").write_text("lattice: {name: barnes_wall, n: 16}\nvnr_db: 3\nmax_errors: null\nplot: null")
    out = Path("runs/my.csv")
    launch = [sys.executable, "-m", "torchpolar", "simulate", "my.yaml", "--max-frames=1e12"]
    with subprocess.Popen(launch, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (out.exists() and out.stat().st_size):
            time.sleep(0.01)
        process.terminate()
        printed, complaints = process.communicate()
    (stopped,) = read_results(out)
    lines = [line for line in complaints.splitlines() if "is compiling its kernels" not in line]
    assert (process.returncode, lines) == (128 + signal.SIGTERM, ["torchpolar: interrupted"])
    assert f" {stopped.frames:,} " in printed
    assert printed.endswith("interrupted\n")

    frames, lattice = stopped.frames + 5000, tp.barnes_wall(16)
    command("simulate", "my.yaml", f"--max-frames={frames}")
    (fresh,) = tp.simulate(
        lattice, tp.MultistageDecoder(lattice), vnr_db=3, max_frames=frames, max_errors=None
    )
    assert [(r.frames, r.symbol_errors) for r in read_results(out)] == [(frames, fresh.symbol_errors)]


@pytest.mark.parametrize(
    ("flags", "source", "summary"),
    [
        (["--vnr-db=3", "--lattice"], "{name: barnes_wall, n: 16}", "norm 8, kissing number 4,320"),
        (["--ebn0-db=3", "--code"], "{n: 32, k: 16, method: reed-muller}", "distance 8, kissing number 620"),
    ],
)
def test_plot_draws_a_union_estimate(command, flags, source, summary):
    command("simulate", *flags, source, "--max-frames=200", "--out=a.csv", "--plot=null")
    arguments = "a.csv", "--union-bound", source, "--terms=2", "--no-sphere-bound", "-o", "a.svg"
    status, printed, _ = command("plot", *arguments)
    assert status == 0
    assert summary in printed
    assert "Union estimate from 2 terms" in Path("a.svg").read_text("utf-8")


def test_plot_exports_results_with_published_curves(command):
    command("simulate", "my.yaml", "--max-frames=200", "--out=a.csv", "--plot=null", config=SMALL)
    status, printed, _ = command("plot", "a.csv", "--published=gld-1000", "--latex=t.tex", "--pgfplots=p.tex")
    both = read_results("a.csv") + tp.simulation.published("gld-1000")
    assert (status, Path("a.png").exists()) == (0, False)
    assert (Path("t.tex").read_text(), Path("p.tex").read_text()) == (both.to_latex(), both.to_pgfplots())
    assert "doi:10.1109/TIT.2018.2883119" in printed
    assert "\nbch-63-45-ecct " in command("plot", "--list-published")[1]
    for flag, message in [
        ("--latex=a.csv", "would be overwritten"),
        ("--out=a.tex", "use --latex a.tex"),
        ("--published=gdl-1000", "did you mean 'gld-1000'"),
        ("--width=wide", "width must be"),
    ]:
        assert message in command("plot", "a.csv", flag)[2]
