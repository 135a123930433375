"""Nothing changes a code or a lattice under whatever was built on it."""

import contextlib
import copy
import pickle

import pytest
import torch
from reference import all_words, codebook
from torch import nn

import torchpolar as tp


def lattice_on(first):
    return tp.ConstructionD([tp.PolarCode(8, [first]), tp.PolarCode(8, [3, 5, 6, 7])])


def assert_decodes(decoder, info_positions):
    words = torch.from_numpy(codebook(tp.PolarCode(8, info_positions))).float()
    assert decoder(1 - 2 * words).tolist() == all_words(len(info_positions)).tolist()


@pytest.mark.parametrize(
    "edit",
    [
        "code.info_positions[0] = 0",
        "code.info_positions.numpy()[:] = 99",
        "code.frozen_positions.data.add_(1)",
        "code.check_positions.zero_()",
        "code.systematic_positions.zero_()",
        "[value.zero_() for value in decoder.state_dict(keep_vars=True).values()]",
        "[value.zero_() for value in decoder.buffers()]",
        "given[0] = 0",
        "code.info_positions = torch.tensor([0, 1, 2])",
        "code.systematic = False",
        "code.k = 2",
        "code.pretransform = tp.PreTransform.convolution(8)",
        "code.load_state_dict(code.state_dict() | {'info_positions': torch.tensor([3, 5, 7])})",
        "decoder.to_empty(device='cpu')",
    ],
)
def test_an_edit_is_refused_or_has_no_effect(edit):
    given = torch.tensor([5, 6, 7])
    code = tp.PolarCode(8, given, check_positions=[3], systematic=True)
    decoder, bits = tp.SCDecoder(code), torch.from_numpy(all_words(3)).float()
    words, state, fingerprint = code(bits), copy.deepcopy(code.state_dict()), code.fingerprint()
    with contextlib.suppress(ValueError):
        exec(edit, {"code": code, "decoder": decoder, "given": given, "torch": torch, "tp": tp})
    assert torch.equal(code(bits), words)
    assert torch.equal(decoder(1 - 2 * words), bits)
    torch.testing.assert_close(code.state_dict(), state)
    assert (code.fingerprint(), code.k, code.systematic_positions.tolist()) == (fingerprint, 3, [5, 6, 7])


@pytest.mark.parametrize(
    "edit",
    ["codes[0] = other", "del codes[0]", "codes.append(other)", "codes.insert(0, other)", "lattice.k = (1,)"],
)
def test_the_codes_of_a_lattice_cannot_be_replaced(edit):
    lattice = lattice_on(7)
    with pytest.raises(AttributeError, match="cannot be changed: build a new one"):
        exec(edit, {"lattice": lattice, "codes": lattice.codes, "other": tp.PolarCode(8, [6])})
    assert [code.k for code in lattice.codes[::-1]] == [4, 1]


@pytest.mark.parametrize("kind", [tp.SCDecoder, tp.SCLDecoder, tp.learning.WeightedBPDecoder])
def test_a_decoder_that_loads_another_code_leaves_the_old_one_to_its_other_users(kind):
    lattice = lattice_on(7)
    before, decoder, sibling = lattice.fingerprint(), kind(lattice.codes[0]), kind(lattice.codes[0])
    with pytest.warns(UserWarning, match="the state holds another code"):
        decoder.load_state_dict(kind(tp.PolarCode(8, [6])).state_dict())
    assert lattice.fingerprint() == before
    assert_decodes(decoder, [6])
    assert_decodes(sibling, [7])


def test_the_same_goes_for_a_lattice_and_the_level_decoders_on_it():
    def decoder_of(lattice):
        return tp.MultistageDecoder(lattice, level_decoders=[tp.BPDecoder(lattice.codes[0]), None])

    old, new = lattice_on(7), lattice_on(6)
    decoder, y = decoder_of(old), torch.randn(50, 8)
    with pytest.warns(UserWarning, match="the state holds another (lattice|code)"):
        decoder.load_state_dict(decoder_of(new).state_dict())
    assert old.fingerprint() == lattice_on(7).fingerprint()
    assert torch.equal(decoder(y, 0.3), decoder_of(new)(y, 0.3))

    with pytest.warns(UserWarning, match="the state holds another code"):
        decoder.level_decoders[0].load_state_dict(tp.BPDecoder(old.codes[0]).state_dict())
    with pytest.raises(ValueError, match=r"level_decoders\[0\] decodes another code"):
        decoder(y, 0.3)


@pytest.mark.parametrize("through", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_code_or_lattice_in_use_refuses_another_definition(through):
    decoder = through(tp.MultistageDecoder(lattice_on(7)))
    for own, other in (decoder.lattice, lattice_on(6)), (decoder.lattice.codes[0], tp.PolarCode(8, [6])):
        with pytest.raises(ValueError, match="was built on this one"):
            own.load_state_dict(other.state_dict())
        own.load_state_dict(own.state_dict())
    assert decoder.lattice.fingerprint() == lattice_on(7).fingerprint()


def test_one_that_nothing_was_built_on_loads_in_place():
    code, lattice = tp.PolarCode(8, [7]), lattice_on(7)
    first = lattice.codes[0]
    code.load_state_dict(tp.PolarCode(8, [6]).state_dict())
    lattice.load_state_dict(lattice_on(6).state_dict())
    assert_decodes(tp.SCDecoder(code), [6])
    assert torch.equal(lattice.generator_matrix(), lattice_on(6).generator_matrix())
    assert first.info_positions.tolist() == [7]


def test_keys_and_shapes_are_reported_as_torch_does():
    decoder = tp.SCDecoder(tp.PolarCode(8, [7]))
    missing, unexpected = decoder.load_state_dict({"code.other": torch.zeros(1)}, strict=False)
    assert (missing[0], unexpected) == ("code.info_positions", ["code.other"])
    with pytest.raises(RuntimeError, match=r"size mismatch for code\.info_positions"):
        decoder.load_state_dict(tp.SCDecoder(tp.PolarCode(8, [6, 7])).state_dict())


def test_a_model_that_was_built_on_the_meta_device_comes_to_life():
    real, y = tp.MultistageDecoder(lattice_on(7)), torch.randn(9, 8)
    with torch.device("meta"):
        emptied, assigned = (tp.MultistageDecoder(lattice_on(7)) for _ in range(2))
    assigned.load_state_dict(real.state_dict(), assign=True)
    for decoder in emptied.to_empty(device="cpu"), assigned:
        assert torch.equal(decoder(y, 0.3), real(y, 0.3))


def test_a_state_dict_serves_a_functional_call():
    model, llr = nn.Sequential(nn.Linear(8, 8), tp.SCDecoder(tp.PolarCode(8, [6, 7]))), torch.randn(5, 8)
    assert torch.equal(torch.func.functional_call(model, model.state_dict(), llr), model(llr))


@pytest.mark.parametrize("name", ["0.info_positions", "0._pretransform_entries"])
def test_a_damaged_entry_of_a_state_dict_is_named(name):
    model = nn.Sequential(tp.PolarCode(8, [6, 7], pretransform=tp.PreTransform.convolution(8)))
    state = model.state_dict()
    state[name] = state[name] - 7
    with pytest.raises(ValueError, match=f"no valid code in {name}"):
        model.load_state_dict(state)
