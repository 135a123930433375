"""``torchpolar train``: LightningCLI over a lattice decoder, then a comparison with its baselines."""

import copy
import json
import re
import warnings
from argparse import ArgumentError
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from torch import Tensor, nn

from torchpolar.cli.build import source_and_decoder
from torchpolar.cli.checkpoints import SaveLast, starting_point, stopping_between_batches
from torchpolar.cli.config import ConfigError, Section, read_config, read_flags
from torchpolar.codes import PolarCode
from torchpolar.decoders import MultistageDecoder
from torchpolar.lattice import ConstructionD
from torchpolar.learning import DecoderTraining, LatticeData, load_decoder
from torchpolar.simulation import Result, simulate
from torchpolar.simulation.plotting import save_plot
from torchpolar.simulation.sweep import rehearse

# Lightning's advice that does not apply to data that is drawn and not loaded, or to our folders.
_ADVICE = (
    "LightningCLI's args|.*does not have many workers|Your `IterableDataset` has `__len__`|"
    "Checkpoint directory .* exists|.*`tensorboardX` has been removed|.*LeafSpec"
)


@dataclass
class Parts:
    """A multistage decoder by its parts, or a whole decoder.

    Args:
        demapper: In place of the Gaussian demapper.
        level_decoder: In place of SC. It is built once for each level, from that level's code.
        list_size: The list size of the levels, without a level_decoder.
        check_node: "exact" or "minsum", without a level_decoder.
        whole: A module (y, sigma) -> points, built from the lattice, in place of all the above.
    """

    demapper: nn.Module | None = None
    level_decoder: Callable[[PolarCode], nn.Module] | None = None
    list_size: int = 1
    check_node: str = "exact"
    whole: Callable[[ConstructionD], nn.Module] | None = None

    def build(self, lattice: ConstructionD) -> nn.Module:
        if self.whole is not None:
            if self != Parts(whole=self.whole):
                raise ValueError("whole takes the place of the other parts: give its options as init_args")
            return self.whole(lattice)
        make = self.level_decoder
        return MultistageDecoder(
            lattice,
            list_size=self.list_size,
            check_node=self.check_node,
            demapper=self.demapper,
            level_decoders=None if make is None else [make(code) for code in lattice.codes],
        )


@dataclass
class Comparison:
    """After training, simulate the decoder and its baselines on fresh noise.

    Args:
        vnr_db: The points. With none, nothing is simulated.
        max_errors: The word errors that end a point.
        max_frames: The most frames for a point.
        seed: The simulation's seed.
        label: The trained decoder's name in the table and the plot.
    """

    vnr_db: list[float] | float | None = None
    max_errors: int = 100
    max_frames: int = 100_000
    seed: int = 0
    label: str = "learned"


def model(
    lattice: str | dict[str, Any],
    decoder: Parts,
    baselines: dict[str, Parts] | None = None,
    learning_rate: float = 1e-3,
) -> DecoderTraining:
    """The decoder to train.

    Args:
        lattice: As in a simulate config: a shipped name, a saved file, or {n: ..., k: ..., sigma: ...}.
        decoder: Its parts, of which at least one has weights.
        baselines: Classical decoders by name, given like the decoder. The default is exact SC.
        learning_rate: Adam's first rate, which falls along a cosine.
    """
    text = lattice if isinstance(lattice, str) else json.dumps(lattice)
    try:
        source, _ = source_and_decoder(read_flags({"lattice": text}))
    except ConfigError as error:
        raise ValueError(str(error).replace("--lattice", "model.lattice", 1)) from None
    rivals = None if baselines is None else {name: parts.build(source) for name, parts in baselines.items()}
    return DecoderTraining(decoder.build(source), baselines=rivals, learning_rate=learning_rate)


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("model.lattice", "data.lattice", apply_on="instantiate")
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
        return super().instantiate_trainer(**kwargs)

    @property
    def folder(self) -> Path:
        return Path(self.config.trainer.default_root_dir or ".")


class _Rounded(nn.Module):
    """A soft decoder's estimate counts as the nearest integer vector."""

    def __init__(self, decoder: nn.Module) -> None:
        super().__init__()
        self.decoder = decoder

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        return self.decoder(y, sigma).round()


def main(argv: Sequence[str]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _ADVICE)
        command = _parse(list(argv))
        _check_comparison(command.model.lattice, command.config_init.simulate)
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
            LatticeData,
            args=arguments,
            run=False,
            seed_everything_default=0,
            load_from_checkpoint_support=False,
            trainer_defaults={"default_root_dir": str(Path("runs", name))},
            save_config_kwargs={"overwrite": True},
            parser_kwargs={
                "prog": "torchpolar train [CONFIG.yaml]",
                "description": "Train a decoder. Flags such as --trainer.max_epochs 5 override the config.",
                "exit_on_error": False,
            },
        )
    except ArgumentError as error:
        # A value that fits no type of a union gets a line for each type.
        noise = r"Does not validate|Subtypes:|Errors:|value type:|NoneType|Expected a path"
        lines = (line.strip(" -") for line in str(error).splitlines() if not re.search(noise, line))
        cause = "; ".join(dict.fromkeys(filter(None, lines))).replace(":;", ":")
        raise ConfigError(f"{_place(config, cause)}: {cause}") from None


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


def _check_comparison(lattice: ConstructionD, settings: Comparison) -> None:
    """Find a mistake before the training, and not after it."""
    if settings.vnr_db is not None:
        try:
            rehearse(lattice, MultistageDecoder(lattice), **asdict(settings))
        except (ValueError, TypeError) as error:
            raise ValueError(f"simulate.{error}") from None


def _compare(command: _Command, settings: Comparison) -> None:
    if settings.vnr_db is None:
        return
    training, out = command.model, command.folder / "results.csv"
    results: list[Result] = []
    for label, decoder in [*training.baselines.items(), (settings.label, training.decoder)]:
        curve = simulate(
            training.lattice,
            decoder if type(decoder) is MultistageDecoder else _Rounded(decoder),
            **asdict(replace(settings, label=label)),
            out=out,
            channel=command.datamodule.channel,
            device=command.trainer.strategy.root_device,
        )
        print(curve, end="\n\n", flush=True)
        results += curve
    save_plot(results, out.with_suffix(".png"), sphere_bound=False)
    print(f"Counts:     {out}\nPlot:       {out.with_suffix('.png')}")
