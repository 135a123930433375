"""Checkpoints that open without running any code of theirs. docs/reference/file-formats.md describes them."""

import importlib
import inspect
import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import IO, Any

import torch
from torch import nn

from torchpolar import _checks, channels, decoders
from torchpolar._files import StrPath, check_file_size, refuse_newer
from torchpolar.codes import BinaryCode
from torchpolar.codes.files.reading import read_code
from torchpolar.lattice import ConstructionD, read_lattice
from torchpolar.learning.arguments import argument_names, attributes_of, recorded_arguments
from torchpolar.simulation.links import key_of, source_of

KEY = "torchpolar"
_FORMAT = "torchpolar-checkpoint"
_VERSION = 3  # 2 added binary codes, and 3 a user's arguments. A file has the lowest version that holds it
_SOURCES = ("lattice", "code", "source")
_NOT_OPTIONS = (*_SOURCES, "backend", "args", "kwargs")  # a back end never changes a decision


def _classes() -> dict[str, type[nn.Module]]:
    """All that a file can ask to have built: the public decoders and demappers.

    Each keeps its arguments as attributes of the same names.
    """
    learning = importlib.import_module("torchpolar.learning")  # which imports this module
    return {
        name: getattr(package, name)
        for package in (channels, decoders, learning)
        for name in package.__all__
        if name.endswith(("Decoder", "Demapper")) and inspect.isclass(getattr(package, name))
    }


def _is_public(cls: type) -> bool:
    return _classes().get(cls.__name__) is cls


def load_decoder(path: StrPath, *, into: nn.Module | None = None) -> nn.Module:
    """The decoder in a checkpoint of ``DecoderTraining``, on the CPU and in evaluation mode.

    It holds its ``.lattice`` or ``.code``. Only tensors and plain data are read from the file, and only this
    library's classes are built, so a file cannot run code.

    Args:
        path: A file, or the name of a shipped decoder such as ``"recurrent-bch-63-51"``.
        into: For a decoder with classes of your own: build it as in training, and it gets the weights.
            It is warned about if it holds other arguments than the trained one did.
    """
    with _naming(path):
        saved = _read(path)
        if into is None:
            with torch.random.fork_rng(devices=[]), torch.device("cpu"):  # the first weights are thrown away
                decoder = _build(_header(saved)["decoder"], _source(saved))
        else:
            check_match(saved, decoder := into, source_of(into))
        weights = {
            k.removeprefix("decoder."): v for k, v in saved["state_dict"].items() if k.startswith("decoder.")
        }
        if into is None and any(value.dtype == torch.float64 for value in weights.values()):
            decoder.double()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the state holds another")  # which the next line refuses
            decoder.load_state_dict(weights)
        check_match(saved, decoder, source_of(decoder))  # the weights hold the codes' positions too
        _warn_of_other_arguments(path, saved, decoder)
    return decoder.eval()


def build_as_trained(path: StrPath, network: Callable[..., nn.Module]) -> nn.Module:
    """A user's decoder to load a checkpoint into. A class gets the arguments that it was trained with."""
    source = stored_source(path)
    if not isinstance(network, type):
        return network(source)
    stored = _header(_read(path))
    if network.__name__ != stored["decoder"]["class"]:
        raise ValueError(f"{path} holds a {stored['decoder']['class']}, not a {network.__name__}")
    recorded = stored.get("arguments", {})
    known = recorded.get("attributes", {}) | recorded.get("init_args", {})
    if unknown := [name for name in argument_names(network) if name not in known]:
        warnings.warn(
            f"{path} does not say with which {', '.join(unknown)} its {network.__name__} was trained, so the "
            "defaults are taken. If it had other values, name a function that builds it from the code",
            stacklevel=2,
        )
    try:
        return network(source, **known)
    except TypeError as error:
        raise ValueError(f"{path}: cannot build {network.__name__} with {known}: {error}") from None


def _warn_of_other_arguments(path: StrPath, saved: Any, decoder: nn.Module) -> None:
    recorded = _header(saved).get("arguments", {})
    trained = recorded.get("attributes", {})
    changes = [
        f"{name}={value!r} in place of {trained[name]!r}"
        for name, value in attributes_of(decoder).items()
        if name in trained and value != trained[name]
    ]
    if changes:
        warnings.warn(
            f"{path}: this {type(decoder).__name__} is not as it was trained: it has {', '.join(changes)}",
            stacklevel=3,
        )


def stored_source(path: StrPath) -> ConstructionD | BinaryCode:
    """The lattice or code in a checkpoint."""
    with _naming(path):
        return _source(_read(path))


def own_classes(path: StrPath) -> list[str]:
    """The names of the user's classes in a checkpoint's decoder."""
    with _naming(path):
        return _unknown_classes(_header(_read(path))["decoder"])


def _unknown_classes(recipe: Any) -> list[str]:
    if isinstance(recipe, list):
        return [name for part in recipe for name in _unknown_classes(part)]
    if not isinstance(recipe, dict):
        return []
    if recipe["options"] is None or recipe["class"] not in _classes():
        return [recipe["class"]]
    return _unknown_classes(list(recipe["options"].values()))


@contextmanager
def _naming(path: StrPath) -> Iterator[None]:
    """Whatever is wrong with a checkpoint becomes a ValueError that names it."""
    try:
        yield
    except (KeyError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path}: the checkpoint is damaged: {error!r}") from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path}: {error}") from None


def header(
    decoder: nn.Module, source: ConstructionD | BinaryCode, init_args: Mapping[str, Any]
) -> dict[str, Any]:
    """What a checkpoint holds beside Lightning's own entries."""
    with tempfile.TemporaryDirectory() as folder:
        source.save(file := Path(folder, key := key_of(source)))
        text = file.read_text("utf-8")
    found = {
        "format": _FORMAT,
        "version": 1 if key == "lattice" else 2,
        key: text,
        "decoder": _describe(decoder),
    }
    if _is_public(type(decoder)):
        return found
    return found | {"version": 3, "arguments": recorded_arguments(decoder, init_args)}


def check_match(saved: Any, decoder: nn.Module, own: Any) -> None:
    """Refuse a checkpoint of another decoder, or of another lattice or code than ``own``, even if it fits."""
    source = _source(saved)
    if own is None and isinstance(source, ConstructionD):
        raise TypeError(f"the decoder must hold its lattice as .lattice, got {type(decoder).__name__}")
    if own is not None and source.fingerprint() != own.fingerprint():
        raise ValueError(
            f"the checkpoint is for another {key_of(source)} (n={source.n}, k={source.k}) than the "
            f"decoder's (n={own.n}, k={own.k})"
        )
    if not _agrees(held := _header(saved)["decoder"], wanted := _describe(decoder)):
        raise ValueError(f"the checkpoint is for another decoder: it holds {held}, not {wanted}")


def _agrees(held: Any, wanted: Any) -> bool:
    """Equality of two descriptions, except for options that are newer than the file."""
    if isinstance(held, dict) and isinstance(wanted, dict):
        return all(key in wanted and _agrees(value, wanted[key]) for key, value in held.items())
    if isinstance(held, list) and isinstance(wanted, list):
        return len(held) == len(wanted) and all(map(_agrees, held, wanted))
    return held == wanted


def _open(path: StrPath) -> IO[bytes]:
    """A string that is a shipped name always means that decoder."""
    files = resources.files("torchpolar.learning").joinpath("weights").iterdir()
    shipped = {file.name.removesuffix(".ckpt"): file for file in files if file.name.endswith(".ckpt")}
    if isinstance(path, str) and path in shipped:
        return shipped[path].open("rb")
    if not Path(path).exists():
        raise FileNotFoundError(
            f"'{path}' is neither a file nor a shipped decoder ({', '.join(sorted(shipped))})"
        )
    check_file_size(path)
    return open(path, "rb")


def _read(path: StrPath) -> Any:
    with _open(path) as file:
        if file.read(2) != b"PK":
            raise ValueError("not a checkpoint: it is not an archive written by torch.save")
        file.seek(0)
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(
                "it holds objects other than tensors and plain data, which are not loaded"
            ) from None
        except (RuntimeError, OSError, EOFError, IndexError):
            raise ValueError("the checkpoint is damaged or cut short") from None


def _header(saved: Any) -> dict[str, Any]:
    found = saved.get(KEY) if isinstance(saved, dict) else None
    if not isinstance(found, dict) or found.get("format") != _FORMAT:
        raise ValueError("not a checkpoint of torchpolar's DecoderTraining")
    refuse_newer(_checks.integer("version", found.get("version"), 1), _VERSION)
    return found


def _source(saved: Any) -> ConstructionD | BinaryCode:
    key = "code" if "code" in _header(saved) else "lattice"
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, key)).write_text(_header(saved)[key], "utf-8")
        try:
            return read_code(file, None, False) if key == "code" else read_lattice(file)
        except ValueError as error:
            raise ValueError(str(error).replace(str(file), f"its {key}")) from None


def _describe(value: Any) -> Any:
    """A module as its class and options. Of a user's class, only the name is kept."""
    if isinstance(value, nn.ModuleList):
        return [_describe(part) for part in value]
    if not isinstance(value, nn.Module):
        return value
    cls = type(value)
    if not _is_public(cls):
        return {"class": cls.__name__, "options": None}
    names = [name for name in inspect.signature(cls).parameters if name not in _NOT_OPTIONS]
    return {"class": cls.__name__, "options": {name: _describe(getattr(value, name)) for name in names}}


def _build(recipe: Any, source: Any) -> Any:
    """The inverse of ``_describe``. ``source`` is the lattice, or within a level its code."""
    if isinstance(recipe, list):
        return [_build(part, code) for part, code in zip(recipe, source.codes, strict=True)]
    if not isinstance(recipe, dict):
        return recipe
    if unknown := _unknown_classes(recipe):
        raise ValueError(
            f"its decoder needs the class {unknown[0]}, which is not part of torchpolar: "
            "build the decoder, and pass it as load_decoder(path, into=decoder)"
        )
    cls = _classes()[recipe["class"]]
    sources = {name: source for name in _SOURCES if name in inspect.signature(cls).parameters}
    return cls(**sources, **{name: _build(value, source) for name, value in recipe["options"].items()})
