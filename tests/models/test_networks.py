from functools import partial

import pytest
import torch
from torch import nn

from adaptkit import InputError
from adaptkit.models import HybridEmissions, RecurrentNetwork, SpeakerUnits, TimeDelayNetwork
from adaptkit.models.recurrence import recur, recur_in_torch

NETWORKS = [
    partial(RecurrentNetwork, hidden=6),
    *(partial(TimeDelayNetwork, hidden=6, delays=[1, 2], stride=stride) for stride in (1, 2, 3, 4)),
    nn.Linear,
]


@pytest.mark.parametrize("frames", [1, 7])
def test_the_compiled_recurrence_equals_torchs(frames):
    inputs = [torch.randn(*s).double().requires_grad_() for s in ((2, frames, 3), (2, 3, 3))]
    torch.testing.assert_close(recur(*inputs), recur_in_torch(*inputs))
    assert torch.autograd.gradcheck(recur, inputs)


def test_the_recurrence_saturates_without_overflow():
    drive = torch.tensor([[[1e4, -1e4]]], dtype=torch.float64)
    assert recur(drive, torch.zeros(1, 2, 2).double()).tolist() == [[[1, -1]]]


def test_the_papers_network_follows_its_equations():
    network = RecurrentNetwork(4, 5)
    features, position = torch.randn(6, 4), torch.randn(2)

    def window(layer, frames, t, reach):
        taps = [k for k in range(-reach, reach + 1) if 0 <= t + k < 6]
        return layer.bias + sum(layer.weight[:, 0, reach + k] @ frames[t + k] for k in taps)

    hidden = []
    for t in range(6):
        past = sum(hidden[t - d] @ network.recurrent[d - 1] for d in (1, 2) if t >= d)
        own = window(network.input, features, t, 2) + position @ network.speaker
        hidden.append((own + past).tanh())
    expected = torch.stack([window(network.output, hidden, t, 1) for t in range(6)])
    assert hidden[0].shape == (40,)
    found = network(features[None], torch.tensor([6]), position[None])
    torch.testing.assert_close(found[0], expected)


@pytest.mark.parametrize("network", NETWORKS)
def test_padding_never_reaches_a_real_frame(network):
    emissions = HybridEmissions(5, 4, network).eval()
    for parameter in emissions.parameters():
        nn.init.normal_(parameter, std=0.3)
    features, positions, sizes = torch.randn(4, 14, 4), torch.randn(4, 2), [14, 9, 7, 1]
    for row, size in zip(features, sizes, strict=True):
        row[size:] = torch.nan
    together = emissions(features, torch.tensor(sizes), positions)
    for row, size in enumerate(sizes):
        alone = emissions(features[row : row + 1, :size], None, positions[row : row + 1])
        torch.testing.assert_close(together[row, :size], alone[0])
    assert not torch.allclose(together[0], emissions(features[:1])[0])


@pytest.mark.parametrize("network", NETWORKS)
def test_emissions_are_posteriors_over_priors(network):
    emissions = HybridEmissions(5, 4, network).eval()
    emissions.log_priors.copy_(torch.randn(5).log_softmax(0))
    features, columns = torch.randn(1, 8, 4), torch.tensor([[0, 1, 1, 4, 2, 3, 3, -1]])
    posteriors = emissions(features) + emissions.log_priors
    torch.testing.assert_close(posteriors.exp().sum(2), torch.ones(1, 8))
    own = emissions.log_posteriors(features, torch.tensor([8]), columns)
    torch.testing.assert_close(own[0], posteriors[0, range(8), columns[0]] * (columns[0] >= 0))


@pytest.mark.parametrize("network", NETWORKS[::3])
def test_nothing_is_left_on_the_cpu(network):
    emissions = HybridEmissions(5, 4, network).to("meta")
    assert emissions(torch.empty(2, 7, 4, device="meta")).shape == (2, 7, 5)


def test_a_network_of_the_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"Identity must give logits of shape \(1, 3, 5\)"):
        HybridEmissions(5, 4, nn.Identity)(torch.zeros(1, 3, 4))


def test_regions_are_the_clusters_of_speakers():
    units = SpeakerUnits("abcd", 1)
    units.weights.data = torch.tensor([[0.0], [0.1], [0.2], [5.0]])
    centers, log_priors = units.regions(2)
    order = centers[:, 0].argsort()
    torch.testing.assert_close(centers[order], units.positions[[1, 3]])
    torch.testing.assert_close(log_priors[order].exp(), torch.tensor([0.75, 0.25]))
    assert len(units.regions(9)[0]) == 4
    wider = units.including("ea")
    torch.testing.assert_close(wider.positions, torch.cat([units.positions, torch.zeros(1, 1)]))
