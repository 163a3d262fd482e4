import numpy as np
import pytest

from udpnc.coding.erasure import ErasureChannel, ErasureModel, parse_erasure
from udpnc.errors import UsageError


@pytest.mark.parametrize(
    ("spec", "model"),
    [
        ("bernoulli:0.25", ErasureModel(0.25, 0.75)),
        (" Bernoulli:0 ", ErasureModel(0, 1)),
        ("gilbert-elliott:0.01, 0.2", ErasureModel(0.01, 0.2)),
    ],
)
def test_specs(spec, model):
    assert parse_erasure(spec) == model


@pytest.mark.parametrize(
    ("spec", "complaint"),
    [
        ("", "not an erasure model"),
        ("0.1", "not an erasure model"),
        ("bernoulli:", "not an erasure model"),
        ("bernoulli:0.1,0.2", "a comma separates two numbers"),
        ("gilbert-elliott:0.1", "not an erasure model"),
        ("bernoulli:5", "outside 0 to 1"),
        ("bernoulli:nan", "outside 0 to 1"),
        ("bernoulli:-0.1", "outside 0 to 1"),
        ("bernoulli:1", "never stops"),
        ("gilbert-elliott:0,0", "never stops"),
    ],
)
def test_bad_specs(spec, complaint):
    with pytest.raises(UsageError, match=complaint):
        parse_erasure(spec)


@pytest.mark.parametrize("model", [ErasureModel.bernoulli(0.3), ErasureModel(0.02, 0.1)])
def test_a_channel_follows_its_model(model):
    erased = ErasureChannel(model, seed=1).draw(400_000)
    before, after = erased[:-1], erased[1:]
    assert erased.mean() == pytest.approx(model.loss, rel=0.05)
    assert after[~before].mean() == pytest.approx(model.good_to_bad, rel=0.05)
    assert (~after[before]).mean() == pytest.approx(model.bad_to_good, rel=0.05)


def test_a_channel_starts_from_the_steady_state():
    first = [ErasureChannel(ErasureModel(0.001, 0.003), seed).draw(1)[0] for seed in range(2000)]
    assert np.mean(first) == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("model", [ErasureModel.bernoulli(0.3), ErasureModel(0.1, 0.1)])
def test_batching_does_not_change_the_draws(model):
    channel = ErasureChannel(model, seed=7)
    pieces = np.concatenate([channel.draw(count) for count in (1, 0, 30, 69)])
    assert np.array_equal(pieces, ErasureChannel(model, seed=7).draw(100))
