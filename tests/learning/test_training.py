"""Data, training under Lightning, and checkpoints."""

import fractions

import processes
import pytest
import torch
from lightning import Trainer
from modules import swapped
from reference import good_codes
from torch import nn

import torchpolar as tp
from torchpolar.learning import DecoderTraining, LatticeData, load_decoder

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Gain(nn.Module):
    """A user's decoder, trained through ours."""

    def __init__(self, lattice, inner=tp.SoftMultistageDecoder):
        super().__init__()
        self.lattice, self.inner, self.gain = lattice, inner(lattice), nn.Parameter(torch.tensor(0.95))

    def forward(self, y, sigma):
        return self.inner(self.gain * y, sigma)


def fit(decoder, path=None, data=None, learning_rate=1e-3, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = Trainer(accelerator="cpu", max_epochs=1, num_sanity_val_steps=0, **quiet, **options)
    data = data or LatticeData(decoder.lattice, 1.0, batch_size=64, batches=2, val_batches=2, seed=0)
    trainer.fit(DecoderTraining(decoder, learning_rate=learning_rate), data)
    if path:
        trainer.save_checkpoint(path)
    return trainer


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "last.ckpt"
    fit(swapped(tp.MultistageDecoder), path)
    return path


def test_importing_the_package_does_not_load_lightning():
    with processes.FRESH.Pool(1) as pool:
        assert pool.apply(processes.loaded_modules) & {"torchpolar", "lightning"} == {"torchpolar"}


def test_batches_are_fresh_seeded_and_the_same_with_workers():
    def noise(loader="train_dataloader", **options):
        data = LatticeData(tp.barnes_wall(8), (1, 3), batch_size=4, batches=4, val_batches=4, **options)
        batches = list(getattr(data, loader)())
        assert all(1 <= data.lattice.vnr_db(batch.sigma) <= 3 for batch in batches)
        return torch.cat([(y - x) / sigma for x, y, sigma in batches])

    assert torch.equal(noise(seed=1), noise(seed=1, num_workers=2))
    together = torch.cat([noise(seed=1), noise(seed=1 + 2**32), noise("val_dataloader", seed=1)])
    assert torch.pdist(together).min() > 0.1


def test_validation_logs_the_word_error_rates():
    decoder = swapped(tp.SoftMultistageDecoder)
    trainer = fit(
        decoder, data=LatticeData(decoder.lattice, 8, channel=tp.RayleighFading, batches=1, val_batches=2)
    )
    for name, judged in (
        ("val_wer", decoder),
        ("val_wer_sc", tp.MultistageDecoder(decoder.lattice, check_node="exact")),
    ):
        wrong = [
            (judged(y, sigma).round() != x).any(-1) for x, y, sigma in trainer.datamodule.val_dataloader()
        ]
        assert trainer.callback_metrics[name] == torch.cat(wrong).float().mean() > 0


def test_a_users_decoder_trains_through_ours_and_loads_only_into_its_own_class(tmp_path):
    lattice, path = tp.ConstructionD(good_codes(8, [3, 6], polynomial=0o13)), tmp_path / "gain.ckpt"
    decoder = Gain(lattice)
    fit(decoder, path, LatticeData(lattice, 3, batches=15, val_batches=1, seed=0), 0.01)
    assert abs(decoder.gain - 1) < 0.025
    assert load_decoder(path, into=Gain(lattice)).gain == decoder.gain
    with pytest.raises(ValueError, match=r"needs the class Gain.*into=decoder"):
        load_decoder(path)
    with pytest.raises(ValueError, match="is for another lattice"):
        load_decoder(path, into=Gain(tp.ConstructionD(good_codes(8, [3, 6]))))
    with pytest.raises(ValueError, match="is for another decoder"):
        load_decoder(path, into=tp.MultistageDecoder(lattice))


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_a_checkpoint_gives_back_the_decoder_and_its_whole_lattice(precision, tmp_path):
    lattice = tp.ConstructionD(good_codes(8, [2, 4, 5], crc_bits=2), design_sigma=0.3, notes={"by": "me"})
    learning, codes = tp.learning, lattice.codes
    levels = [learning.NeuralSCDecoder(codes[0], hidden=3), None, tp.SCDecoder(codes[2], check_node="exact")]
    decoder = tp.MultistageDecoder(lattice, demapper=tp.ImpulsiveDemapper(ratio=3), level_decoders=levels)
    fit(decoder, tmp_path / "a.ckpt", precision=precision)
    state = torch.get_rng_state()
    loaded = load_decoder(tmp_path / "a.ckpt")
    assert torch.equal(state, torch.get_rng_state())
    assert (repr(loaded), loaded.training, loaded.lattice.notes) == (repr(decoder), False, {"by": "me"})
    torch.testing.assert_close(loaded.state_dict(), decoder.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_from_before_an_option_existed_still_loads(checkpoint, tmp_path):
    saved = torch.load(checkpoint, weights_only=True)
    del saved["torchpolar"]["decoder"]["options"]["demapper"]["options"]["context"]
    torch.save(saved, tmp_path / "old.ckpt")
    assert repr(load_decoder(tmp_path / "old.ckpt")) == repr(load_decoder(checkpoint))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.update(extra=fractions.Fraction(1, 3)), "objects other than tensors"),
        (lambda saved: saved.pop("torchpolar"), "not a checkpoint of torchpolar"),
        (lambda saved: saved["torchpolar"].update(version=4), "format version 4 is newer"),
        (lambda saved: saved["torchpolar"].update(lattice="{"), "its lattice, line 1: not valid JSON"),
        (lambda saved: saved["torchpolar"]["decoder"].update({"class": "Linear"}), "needs the class Linear"),
        (lambda saved: saved["torchpolar"].pop("decoder"), "damaged"),
        (lambda saved: saved["state_dict"].popitem(), "Missing key"),
        (
            lambda saved: saved["state_dict"]["decoder.lattice.codes.0.info_positions"].fill_(3),
            "another lattice",
        ),
    ],
)
def test_a_changed_checkpoint_is_refused(checkpoint, change, message, tmp_path):
    saved = torch.load(checkpoint, weights_only=True)
    change(saved)
    torch.save(saved, tmp_path / "changed.ckpt")
    with pytest.raises(ValueError, match=f"(?s)changed.ckpt: .*{message}"):
        load_decoder(tmp_path / "changed.ckpt")


@pytest.mark.parametrize(
    ("size", "message"), [(0, "not a checkpoint"), (100, "cut short"), (-100, "cut short")]
)
def test_a_torn_checkpoint_is_refused(checkpoint, size, message, tmp_path):
    (tmp_path / "torn.ckpt").write_bytes(checkpoint.read_bytes()[:size])
    with pytest.raises(ValueError, match=message):
        load_decoder(tmp_path / "torn.ckpt")


def test_mix_ups():
    lattice, other = tp.barnes_wall(8), tp.barnes_wall(16)
    for attempt, message in [
        (lambda: DecoderTraining(tp.MultistageDecoder(lattice)), "has no trainable parameters"),
        (lambda: DecoderTraining(nn.Linear(8, 8)), "decoder.lattice must be a ConstructionD"),
        (lambda: DecoderTraining(Gain(lattice), baselines={"ml": tp.ExactDecoder(other)}), "another lattice"),
        (lambda: fit(Gain(lattice), data=LatticeData(other, 1)), "the data has another lattice"),
        (lambda: fit(Gain(lattice, tp.MultistageDecoder)), "the output of Gain has no gradient"),
        (lambda: LatticeData(lattice, (3, 1)), r"a range \[low, high\], got \(3, 1\)"),
        (lambda: LatticeData(lattice, 1, channel=tp.AWGN(1)), "channel must make a lattice's channel"),
        (lambda: LatticeData(lattice, 1, channel=tp.BSC), "channel must make a lattice's channel"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            attempt()


@pytest.mark.parametrize("kind", [tp.learning.WeightedTannerDecoder, tp.learning.TransformerDecoder])
def test_a_level_decoder_of_code_bits_is_trained_beside_a_demapper(kind):
    lattice = tp.ConstructionD([tp.PolarCode(8, [3, 5, 6])], shortened=[7])
    part = kind(lattice.codes[0])
    parts = {"level_decoders": [part], "demapper": tp.learning.LearnedDemapper()}
    before = nn.utils.parameters_to_vector(part.parameters())
    fit(tp.MultistageDecoder(lattice, **parts))
    assert 0 < (nn.utils.parameters_to_vector(part.parameters()) - before).abs().max() < 1
    with pytest.raises(ValueError, match="make it a level decoder of MultistageDecoder"):
        fit(tp.SoftMultistageDecoder(lattice, **parts))
