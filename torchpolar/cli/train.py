"""``torchpolar train``: LightningCLI over a decoder, then a comparison with its baselines."""

import copy
import json
import re
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins import TorchCheckpointIO

from torchpolar import _tensors
from torchpolar.cli.checkpoints import AtomicCheckpointIO, SaveLast, starting_point, stopping_between_batches
from torchpolar.cli.config import ConfigError, Section, read_config
from torchpolar.cli.rounding import hard
from torchpolar.cli.train_parts import Comparison, Parts, data, model
from torchpolar.learning import DecoderTraining, load_decoder
from torchpolar.simulation import Result, simulate
from torchpolar.simulation.figures.images import save_plot
from torchpolar.simulation.links import source_of
from torchpolar.simulation.sweep import check_arguments

# Lightning's advice that does not apply to data that is drawn and not loaded, or to our folders.
_ADVICE = (
    "LightningCLI's args|.*does not have many workers|Your `IterableDataset` has `__len__`|"
    "Checkpoint directory .* exists|.*`tensorboardX` has been removed|.*LeafSpec"
)


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("model", "data.training", apply_on="instantiate")
        parser.add_class_arguments(Comparison, "simulate")
        parser.add_argument("--ckpt_path", type=str | None, help="a checkpoint to go on from, or 'last'")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        given = settings.callbacks or []
        settings.callbacks = given if isinstance(given, list) else [given]
        self.last = SaveLast(self.folder / "last.ckpt")
        if settings.enable_checkpointing is not False:
            settings.callbacks.append(self.last)
        if settings.max_epochs is None and settings.max_steps == -1 and settings.max_time is None:
            settings.max_epochs = 10
        if settings.accelerator == "auto":  # Lightning would choose a Mac's MPS, which has no float64
            settings.accelerator = "cuda" if torch.cuda.is_available() else "cpu"
        elif settings.accelerator == "mps":
            _tensors.check_float64(torch.device("mps"), "training")
        trainer = super().instantiate_trainer(**kwargs)
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:  # a user's own plugin stays
            trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        return trainer

    @property
    def folder(self) -> Path:
        return Path(self.config.trainer.default_root_dir or ".")


def main(argv: Sequence[str]) -> None:
    if "--example" in argv:
        print((files("torchpolar.cli") / "train_starter.yaml").read_text("utf-8"), end="")
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _ADVICE)
        command = _parse(list(argv))
        _check_comparison(command.model, command.config_init.simulate)
        command.model.init_args = _init_args(command.config.model.decoder)
        trainer = command.trainer
        start = starting_point(trainer, command.last.path, command.config.ckpt_path)
        if start is not None:  # for its checks, which name the file and the cause
            load_decoder(start, into=copy.deepcopy(command.model.decoder))
        with stopping_between_batches():
            trainer.fit(command.model, datamodule=command.datamodule, ckpt_path=start, weights_only=True)
        command.last.save(trainer)  # a callback may have changed the weights at the very end
    if trainer.is_global_zero:
        if best := getattr(trainer.checkpoint_callback, "best_model_path", ""):
            print(f"Best:       {best}")
        _compare(command, command.config_init.simulate)
        if command.last.path.exists():
            print(f"Checkpoint: {command.last.path}")


def _parse(arguments: list[str]) -> _Command:
    config, name = Section("the command line"), "train"
    whole = r"^(--[\w.]+=|)(\d+(\.\d+)?[eE]\+?\d+)$"
    arguments = [re.sub(whole, lambda m: f"{m[1]}{_number(m[2])}", a) for a in arguments]
    if arguments and not arguments[0].startswith("-"):
        # Our reader knows the encodings that editors use, and the line of each key.
        config, name = read_config(arguments[0]), Path(arguments[0]).stem
        plain = json.loads(json.dumps(config, default=str), parse_float=_number)
        arguments = ["--config", json.dumps(plain), *arguments[1:]]
    try:
        return _Command(
            model,
            data,
            args=arguments,
            run=False,
            seed_everything_default=0,
            load_from_checkpoint_support=False,
            trainer_defaults={"default_root_dir": str(Path("runs", name))},
            save_config_kwargs={"overwrite": True},
            parser_kwargs={
                "prog": "torchpolar train [CONFIG.yaml]",
                "description": "Train a decoder. Flags such as --trainer.max_epochs 5 override the config, "
                "and --example prints a starter one.",
                "exit_on_error": False,
            },
        )
    except ArgumentError as error:
        # A value that fits no type of a union gets a line for each type.
        noise = r"Does not validate|Subtypes:|Errors:|value type:|NoneType|Expected a path"
        lines = (line.strip(" -") for line in str(error).splitlines() if not re.search(noise, line))
        cause = "; ".join(dict.fromkeys(filter(None, lines))).replace(":;", ":")
        raise ConfigError(f"{_place(config, cause)}: {cause}") from None


def _init_args(decoder: Any) -> dict[str, Any]:
    """The arguments that the config gives a whole decoder, with its defaults."""
    given = getattr(decoder.get("whole"), "init_args", None)
    named = {} if given is None else given.as_dict()
    return named | dict(getattr(decoder.get("whole"), "dict_kwargs", {}))


def _number(text: str) -> float:
    """``1e6`` as an int, which suits any number. 1.0 stays a float: to Lightning it means all batches."""
    value = float(text)
    return int(value) if value > 1 and value.is_integer() else value


def _place(config: Section, message: str) -> str:
    """The line of the innermost key that a message of the parser names."""
    words, place = re.findall(r"\w+", " ".join(re.findall(r"""['"]([\w.]+)['"]""", message))), config.place
    section: Any = config
    for word in words:
        if isinstance(section, Section) and word not in section and "init_args" in section:
            section = section["init_args"]
        if isinstance(section, Section) and word in section:
            place, section = section.places[word], section[word]
    return place


def _check_comparison(training: DecoderTraining, settings: Comparison) -> None:
    """Find a mistake before the training, and not after it."""
    if settings.has_points:
        try:
            source = source_of(training)
            check_arguments(source, Parts().build(source), **asdict(settings))
        except (ValueError, TypeError) as error:
            raise ValueError(f"simulate.{error}") from None


def _compare(command: _Command, settings: Comparison) -> None:
    if not settings.has_points:
        return
    training, out = command.model, command.folder / "results.csv"
    results: list[Result] = []
    for label, decoder in [*training.baselines.items(), (settings.label, training.decoder)]:
        curve = simulate(
            source_of(training),
            hard(decoder),
            **asdict(replace(settings, label=label)),
            out=out,
            channel=command.datamodule.channel,
            device=command.trainer.strategy.root_device,
        )
        print(curve, end="\n\n", flush=True)
        results += curve
    save_plot(results, out.with_suffix(".png"), sphere_bound=False)
    print(f"Counts:     {out}\nPlot:       {out.with_suffix('.png')}")
