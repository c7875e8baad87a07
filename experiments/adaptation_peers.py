"""What people do today to adapt a wav2vec 2.0 checkpoint, on Transformers and torch alone."""

import copy
import random

import torch
from torch import Tensor, nn
from torch.nn import functional

from adaptkit import AcousticModel, Corpus, Utterance
from adaptkit.component import shallow_copy
from adaptkit.devices import cpu_has_bfloat16
from adaptkit.models.adapters import LowRank, changed


def _with_network(model: AcousticModel, network: nn.Module) -> AcousticModel:
    model = shallow_copy(model)
    model.emissions = shallow_copy(model.emissions)
    model.emissions.network = network
    return model


def _logits(model: AcousticModel, network: nn.Module, utterance: Utterance) -> Tensor:
    samples = utterance.load(model.front_end.sample_rate)
    heard = model.emissions._hear(samples, network.lm_head.weight)
    with torch.autocast("cpu", enabled=cpu_has_bfloat16()):  # As adaptkit's own descent is.
        return network(**heard).logits[0].float()


def plain_lora(
    model: AcousticModel, speech: Corpus, rank: int = 4, epochs: int = 5, rate: float = 1.5e-3
) -> AcousticModel:
    """LoRA (Hu and others) on the attention layers, by CTC's loss, one utterance a step."""
    network, tokenizer = model.emissions.network, model.emissions._tokenizer
    layers = {
        name: [layer.out_features, layer.in_features]
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Linear) and ".attention." in name
    }
    fresh = LowRank.fresh(layers, rank, torch.Generator().manual_seed(0))
    own = LowRank(*(part.to(model.device) for part in fresh))
    optimizer = torch.optim.Adam([own.up.requires_grad_(), own.down.requires_grad_()])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, epochs * len(speech))
    order = random.Random(0)

    quick = model.for_descent().emissions.network

    def tuned(network: nn.Module) -> nn.Module:
        return changed(network, dict(zip(layers, own.by_layer(layers), strict=True)), merge=False)

    for utterance in (u for _ in range(epochs) for u in order.sample(list(speech), len(speech))):
        # The checkpoint ends each sentence with a delimiter.
        letters = [*tokenizer(" ".join(utterance.words).upper()).input_ids]
        letters = torch.tensor([*letters, tokenizer.word_delimiter_token_id])
        scores = _logits(model, tuned(quick), utterance).log_softmax(1)
        optimizer.zero_grad()
        functional.ctc_loss(
            scores, letters, [len(scores)], [len(letters)], zero_infinity=True
        ).backward()
        nn.utils.clip_grad_norm_([own.up, own.down], 1.0)
        optimizer.step()
        schedule.step()
    return _with_network(model, tuned(network))


def suta(
    model: AcousticModel, utterance: Utterance, steps: int = 10, rate: float = 2e-5
) -> AcousticModel:
    """Lin, Li and Lee, "Listen, adapt, better WER", with the settings of their best system.

    The layer norms and the feature extractor are fitted to one utterance, by 0.3 of the entropy
    of the frames that are not blank, and 0.7 of the confusion between classes.
    """
    network, temperature = copy.deepcopy(model.emissions.network), 2.5
    network.set_attn_implementation("eager")
    weights = [
        weight.requires_grad_()
        for name, weight in network.named_parameters()
        if "layer_norm" in name or ".feature_" in name
    ]
    optimizer = torch.optim.AdamW(weights, rate, weight_decay=0)
    for _ in range(steps):
        scores = (_logits(model, network, utterance) / temperature).log_softmax(1)
        posteriors, spoken = scores.exp(), scores.argmax(1) != network.config.pad_token_id
        entropies = -(posteriors * scores).sum(1)
        certainties = 1 + (-entropies.detach()).exp()
        confusion = (posteriors * certainties[:, None]).T @ posteriors
        confusion = confusion / confusion.sum(1)
        loss = 0.3 * entropies[spoken].sum() / spoken.sum().clamp(min=1)
        loss = loss + 0.7 * (confusion.sum() - confusion.trace()) / len(confusion)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return _with_network(model, network.requires_grad_(False))
