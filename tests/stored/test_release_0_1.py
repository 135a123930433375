"""What version 0.1 offered and stored. That version wrote the files in ``0.1/``: never write them again."""

import functools
import inspect
import io
import json
import lzma
import re
import shutil
from importlib.metadata import version
from pathlib import Path

import modules
import pytest
import torch
from torch.testing import assert_close

import torchpolar as tp
from torchpolar.cli import main
from torchpolar.simulation import read_results

FOLDER = Path(__file__).parent / "0.1"
RELEASED = json.loads((FOLDER / "released.json").read_text())


@functools.cache
def pickles():
    return torch.load(
        io.BytesIO(lzma.decompress((FOLDER / "pickles.pt.xz").read_bytes())), weights_only=False
    )


def test_every_name_keeps_its_arguments_their_order_and_their_defaults():
    for name, old in RELEASED["interface"].items():
        thing = functools.reduce(getattr, name.split("."), tp)
        if not old:
            continue
        now = [p for p in inspect.signature(thing).parameters.values() if p.kind != p.VAR_KEYWORD]
        by_name = {p.name: p for p in now}
        for place, (argument, positional, required, default) in enumerate(old):
            p = by_name.pop(argument)
            assert not positional or (now[place] is p and p.kind != p.KEYWORD_ONLY), (name, argument)
            kept = p.default if isinstance(p.default, int | float | str) else None
            assert required or (p.default is not p.empty and kept == default), (name, argument)
        assert all(p.default is not p.empty or p.kind == p.VAR_POSITIONAL for p in by_name.values()), name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_still_there(command, capsys):
    assert main([command, "--help"]) == 0
    flags = set(RELEASED["flags"][command])
    if version("jsonargparse").startswith("4.39."):  # it writes this one itself, in later versions
        flags.discard("--model.baselines.help")
    assert flags <= set(re.findall(r"--[\w.-]+", capsys.readouterr().out))


def test_shipped_names_keep_their_lattices():
    assert {name: tp.load_lattice(name).fingerprint() for name in RELEASED["shipped"]} == RELEASED["shipped"]


def experiment(name):
    lattice, small = tp.polar_lattice(64, k=(10, 50), sigma=0.33, crc_bits=6), tp.barnes_wall(16)
    code, decoder = tp.polar_code(128, 64, method="5g", crc_bits=11), tp.MultistageDecoder
    impulses = {"vnr_db": 4, "channel": functools.partial(tp.ImpulsiveNoise, probability=0.05)}
    return {
        "sc": (lattice, decoder(lattice), {"vnr_db": 2}),
        "list": (lattice, decoder(lattice, list_size=8, adaptive=True), {"vnr_db": 2}),
        "float64": (lattice, decoder(lattice, check_node="exact"), {"vnr_db": 2, "dtype": torch.float64}),
        "impulsive": (small, decoder(small, demapper=tp.ImpulsiveDemapper()), impulses),
        "fading": (small, decoder(small), {"vnr_db": 9, "channel": tp.RayleighFading}),
        "soft": (small, tp.SoftMultistageDecoder(small, straight_through=True), {"vnr_db": 2}),
        "code": (code, tp.SCDecoder(code), {"ebn0_db": 2}),
        "code list": (code, tp.SCLDecoder(code, 4), {"channel": tp.BEC, "noise": 0.4}),
    }[name]


@pytest.mark.parametrize("name", RELEASED["counts"])
def test_a_stored_run_resumes_and_ends_with_the_counts_that_its_seed_gave(name, tmp_path, capsys):
    out = shutil.copyfile(FOLDER / "results.csv", tmp_path / "results.csv")
    source, decoder, options = experiment(name)
    limits = {"max_frames": 3000, "max_errors": None, "seed": 5}
    (point,) = tp.simulate(source, decoder, label=name, out=out, **limits, **options)
    assert [point.frames, point.errors, point.symbol_errors] == RELEASED["counts"][name]
    assert "resumes from 1,500 frames" in capsys.readouterr().err
    assert [r.frames for r in read_results(out)] == [
        3000 if each == name else 1500 for each in RELEASED["counts"]
    ]


@pytest.mark.filterwarnings("error")
def test_pickled_modules_and_their_state_dicts_give_the_outputs_that_they_gave():
    for name, (module, state, output) in pickles()["modules"].items():
        fresh = modules.build(name, seed=1)
        fresh.load_state_dict(state)
        assert_close(fresh.state_dict(), state)
        assert repr(module) == repr(fresh)
        module.load_state_dict(state)
        for each in module, fresh:
            assert_close(modules.call(name, each, *modules.arguments(name)), output, rtol=1e-4, atol=1e-4)


def test_a_pickled_lattice_is_protected_like_a_new_one():
    lattice = pickles()["modules"]["MultistageDecoder"][0].lattice
    with pytest.raises(ValueError, match="was built on this one"):
        lattice.codes[0].load_state_dict(tp.PolarCode(8, [6]).state_dict())
    with pytest.raises(ValueError, match="cannot be changed"):
        lattice.codes[0] = lattice.codes[1]


def test_pickled_results_are_those_of_a_new_run():
    lattice = tp.barnes_wall(8)
    (old,), (new,) = (
        pickles()["results"],
        tp.simulate(lattice, tp.MultistageDecoder(lattice), vnr_db=1, max_errors=5),
    )
    assert (old.frames, old.level_errors, old.interval) == (new.frames, new.level_errors, new.interval)
    assert "max_errors" in str(pickles()["results"])
