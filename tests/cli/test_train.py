import errno
import functools
import math
import os
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning import Callback
from lightning.pytorch import cli
from lightning.pytorch.accelerators import MPSAccelerator

import torchpolar as tp
from torchpolar.cli import main, train

CONFIG = """\
seed_everything: 3
model:
  lattice: {name: barnes_wall, n: 8}
  decoder:
    level_decoder:
      class_path: torchpolar.learning.WeightedBPDecoder
      init_args: {iterations: 1}
  baselines:
    ml: {whole: torchpolar.ExactDecoder}
  learning_rate: 1e-2
data:
  vnr_db: [1, 2]
  channel: torchpolar.LaplaceNoise
  batch_size: 16
  batches: 3
  val_batches: 1
trainer:
  accelerator: cpu
  max_epochs: 3
  log_every_n_steps: 1
  enable_progress_bar: false
"""

# Each call inspects the whole stack, only to find the class that it made before.
class_from_function = functools.cache(cli.class_from_function)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "class_from_function", class_from_function)
    monkeypatch.chdir(tmp_path)
    for name in "PL_GLOBAL_SEED", "PL_SEED_WORKERS":  # seed_everything sets these
        monkeypatch.setenv(name, "0")
    Path("tiny.yaml").write_text(CONFIG.replace("\n", "\r\n"), "utf-16")


def test_train_resume_compare_and_simulate(capsys, monkeypatch):
    assert main(["train", "tiny.yaml", "--simulate.vnr_db", "[2]", "--simulate.max_frames", "1e3"]) == 0
    (log,) = Path("runs/tiny").glob("**/metrics.csv")
    assert pd.read_csv(log)[["loss", "val_wer", "val_wer_ml"]].count().tolist() == [9, 3, 3]
    compared = tp.simulation.read_results("runs/tiny/results.csv")
    assert [result.label for result in compared] == ["ml", "learned"]

    def interrupt(self, trainer, module, batch, index):
        if trainer.global_step == 4:
            raise KeyboardInterrupt

    again = ["train", "tiny.yaml", "--trainer.default_root_dir", "again", "--ckpt_path", "last"]
    with monkeypatch.context() as patch:
        patch.setattr(Callback, "on_train_batch_start", interrupt)
        assert main(again) == 130
    assert torch.load("again/last.ckpt")["global_step"] == 3
    assert main(again) == 0
    whole, resumed = (tp.learning.load_decoder(f"{run}/last.ckpt") for run in ("runs/tiny", "again"))
    assert torch.equal(whole.level_decoders[0].weights, resumed.level_decoders[0].weights)
    assert (whole.level_decoders[0].weights != 1).any()

    Path("test.yaml").write_text("decoder: {checkpoint: again/last.ckpt}\nchannel: LaplaceNoise\nvnr_db: 2\n")
    assert main(["simulate", "test.yaml", "--max-frames", "1000", "--plot", "null"]) == 0
    (named,) = tp.simulation.read_results("runs/test.csv")
    assert (named.frames, named.errors) == (compared[1].frames, compared[1].errors)

    capsys.readouterr()
    assert main(["train", "tiny.yaml"]) == 1
    assert "last.ckpt exists: add --ckpt_path last" in capsys.readouterr().err


OWN = '--trainer.callbacks=[{class_path: ModelCheckpoint, init_args: {monitor: val_wer, dirpath: "mine"}}]'


def steps(path="runs/tiny/last.ckpt"):
    return torch.load(path)["global_step"]


@pytest.mark.parametrize(
    "flag",
    [
        "--trainer.check_val_every_n_epoch=10",
        "--trainer.check_val_every_n_epoch=2",
        "--trainer.limit_val_batches=0",
        "--trainer.enable_checkpointing=false",
        OWN,
    ],
)
def test_the_final_weights_are_saved_and_found_again(flag, capsys):
    assert main(["train", "tiny.yaml", flag, "--ckpt_path=last"]) == 0
    assert (steps(), "found no checkpoint in runs/tiny" in capsys.readouterr().err) == (9, True)
    assert main(["train", "tiny.yaml", flag, "--ckpt_path=last", "--trainer.max_epochs=4"]) == 0
    assert (steps(), "resuming from runs/tiny/last.ckpt" in capsys.readouterr().err) == (12, True)


def test_no_checkpoint_is_copied_into_place_from_another_file_system(monkeypatch):
    def within_one_folder(move):
        def moved(source, target):
            if Path(source).resolve().parent != Path(target).resolve().parent:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            move(source, target)

        return moved

    def fill_the_disk(source, target, **_):
        Path(target).write_bytes(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "rename", within_one_folder(os.rename))
    monkeypatch.setattr(os, "replace", within_one_folder(os.replace))
    monkeypatch.setattr(shutil, "copyfile", fill_the_disk)
    assert main(["train", "tiny.yaml", OWN, "--trainer.max_epochs=1"]) == 0
    assert [steps(path) for path in ("runs/tiny/last.ckpt", *Path("mine").iterdir())] == [3, 3]


def test_a_resume_falls_back_on_the_users_own_checkpoints(capsys):
    assert main(["train", "tiny.yaml", OWN, "--trainer.max_epochs=1"]) == 0
    Path("runs/tiny/last.ckpt").unlink()
    assert main(["train", "tiny.yaml", OWN, "--ckpt_path=last"]) == 0
    assert "mine/epoch=0-step=3.ckpt" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("hook", "step", "flags"),
    [
        ("on_train_batch_end", 4, []),
        ("on_train_batch_end", 6, []),
        ("on_validation_batch_start", 3, ["--data.val_batches=2"]),
        ("on_validation_batch_start", 5, ["--data.val_batches=2", "--trainer.val_check_interval=2"]),
    ],
)
def test_sigterm_saves_exits_with_143_and_loses_nothing(hook, step, flags, monkeypatch):
    def terminate(self, trainer, *_, **__):
        if trainer.global_step == step:
            signal.raise_signal(signal.SIGTERM)

    arguments = ["train", "tiny.yaml", "--ckpt_path=last", *flags]
    with monkeypatch.context() as patch:
        patch.setattr(Callback, hook, terminate)
        assert (main(arguments), steps()) == (143, step)
    assert main(arguments) == main([*arguments, "--trainer.default_root_dir=whole"]) == 0
    resumed, whole = (torch.load(f"{run}/last.ckpt")["state_dict"] for run in ("runs/tiny", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("batch_size", "batchsize", "bad.yaml, line 14: "),
        ("max_epochs: 3", "max_epochs: many", 'line 19: Parser key "trainer.max_epochs": Expected'),
        ("trainer:", "simulate: {vnr_db: []}\ntrainer:", "simulate.vnr_db must hold 1 to"),
        ("n: 8", "n: 0", "n must be at least 1, got 0"),
        ("iterations: 1", "iterations: 0", "iterations must be between 1 and 10000, got 0"),
    ],
)
def test_a_mistake_takes_one_line(old, new, message, capsys):
    Path("bad.yaml").write_text(CONFIG.replace(old, new))
    assert main(["train", "bad.yaml"]) == 1
    (line,) = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("Seed set")]
    assert message in line
    assert not Path("runs").exists()


def test_an_exponent_is_a_number_only_as_a_whole_value():
    config = train._parse(["tiny.yaml", "--data.batches=1e3", "--trainer.default_root_dir", "lr=1e3"]).config
    assert (config.data.batches, config.trainer.default_root_dir) == (1000, "lr=1e3")


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("configs/train-*.yaml")), ids=lambda p: p.stem
)
def test_the_shipped_configs_build(path):
    command = train._parse([str(path)])
    sent, second, third = next(iter(command.datamodule.train_dataloader()))
    received = (third[:2],) if hasattr(command.model, "code") else (second[:2], third)
    assert command.model(*received).shape == sent[:2].shape


def test_the_starter_trains_on_a_code_and_its_checkpoint_joins_the_benchmark(capsys):
    assert main(["train", "--example"]) == 0
    Path("mine.yaml").write_text(capsys.readouterr().out)
    small = ["--data.batches=2", "--data.val_batches=1", "--trainer.max_epochs=1", "--simulate.max_frames=99"]
    assert main(["train", "mine.yaml", *small]) == 0
    compared = tp.simulation.read_results("runs/mine/results.csv")
    assert [result.label for result in compared[::3]] == ["bp", "osd", "learned"]

    capsys.readouterr()
    assert main(["benchmark", "--checkpoint", "runs/mine/last.ckpt", "--max-frames=99"]) == 0
    rows = {
        line.split("  ")[0]: line.split() for line in map(str.strip, capsys.readouterr().out.splitlines())
    }
    assert rows["runs/mine/last.ckpt"][1] == f"{-math.log(compared[6].code_bit_error_rate):.2f}"
    assert rows["ECCT (published)"][2:] == ["5.60", "7.79", "10.93"]
    assert [name for name in rows if "n=" in name] == ["bch-63-45: n=63, k=45"]


def test_a_network_of_ones_own_joins_the_benchmark_when_it_is_named(capsys, monkeypatch):
    Path("mine.py").write_text(
        "import torch\n"
        "class Signs(torch.nn.Linear):\n"
        "    def __init__(self, code): super().__init__(code.n, code.n)\n"
        "    def forward(self, llr): return (0 * super().forward(llr) - llr).sigmoid()\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    model = "{code: benchmark-bch-63-51, decoder: {whole: mine.Signs}}"
    Path("own.yaml").write_text(f"model: {model}\ndata: {{ebn0_db: 4, batches: 1, val_batches: 1}}")
    assert main(["train", "own.yaml", "--trainer.max_epochs=1"]) == 0
    command = ["benchmark", "--checkpoint", "runs/own/last.ckpt", "--max-frames=99"]
    assert main(command) == 1
    assert "name it with --network" in capsys.readouterr().err
    assert main([*command, "--network", "mine.Signs"]) == 0
    (row,) = (line.split() for line in capsys.readouterr().out.splitlines() if "last.ckpt" in line)
    uncoded = math.erfc(math.sqrt(51 / 63 * 10**0.4)) / 2
    assert float(row[1]) == pytest.approx(-math.log(uncoded), abs=0.3)

    command = ["simulate", "--decoder={checkpoint: runs/own/last.ckpt}", "--ebn0-db=4", "--plot=null"]
    assert main(command) == 1
    assert "name it with --network" in capsys.readouterr().err
    assert main([*command, "--network", "mine.Signs", "--max-frames=99"]) == 0
    (point,) = tp.simulation.read_results("runs/results.csv")
    assert f"{-math.log(point.code_bit_error_rate):.2f}" == row[1]
    assert point.label == "n=63, k=51, Signs"


SCALED = """\
import torch
class Scaled(torch.nn.Linear):
    def __init__(self, code, sign: float = -1.0, gain: float = 1.0, shape: tuple[int, int] = (1, 1)):
        super().__init__(code.n, code.n)
        self.factor, self.gain, self.shape = sign, 2 * gain, shape
    def forward(self, llr): return (0 * super().forward(llr) - self.factor * llr).sigmoid()
def with_defaults(code): return Scaled(code)
"""


def test_the_benchmark_builds_a_network_with_the_arguments_of_its_training(capsys, monkeypatch):
    def benchmark(network):
        flags = ["--checkpoint=runs/own/last.ckpt", "--max-frames=99", "--out=null", f"--network={network}"]
        assert main(["benchmark", *flags]) == 0
        out, err = capsys.readouterr()
        (row,) = (line.split() for line in out.splitlines() if "last.ckpt" in line)
        return float(row[1]), err

    Path("scaled.py").write_text(SCALED)
    monkeypatch.syspath_prepend(Path.cwd())
    whole = "{class_path: scaled.Scaled, init_args: {sign: 1, gain: 3, shape: [2, 3]}}"
    model = f"{{code: benchmark-bch-63-51, decoder: {{whole: {whole}}}}}"
    Path("own.yaml").write_text(f"model: {model}\ndata: {{ebn0_db: 4, batches: 1, val_batches: 1}}")
    assert main(["train", "own.yaml", "--trainer.max_epochs=1"]) == 0
    capsys.readouterr()
    figure, warned = benchmark("scaled.Scaled")
    assert figure == pytest.approx(-math.log(math.erfc(math.sqrt(51 / 63 * 10**0.4)) / 2), abs=0.3)
    assert "warning" not in warned
    assert "gain=2.0 in place of 6.0, shape=(1, 1) in place of (2, 3)" in benchmark("scaled.with_defaults")[1]

    saved = torch.load("runs/own/last.ckpt")  # now as version 2 wrote it
    del saved["torchpolar"]["arguments"]
    saved["torchpolar"]["version"] = 2
    torch.save(saved, "runs/own/last.ckpt")
    assert "does not say with which sign, gain, shape its Scaled was trained" in benchmark("scaled.Scaled")[1]


def test_a_macs_gpu_is_neither_chosen_nor_accepted(monkeypatch, capsys):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    Path("auto.yaml").write_text(CONFIG.replace("  accelerator: cpu\n", ""))
    assert train._parse(["auto.yaml"]).trainer.strategy.root_device.type != "mps"
    assert main(["train", "tiny.yaml", "--trainer.accelerator=mps"]) == 1
    assert "training needs float64, which MPS does not have" in capsys.readouterr().err
