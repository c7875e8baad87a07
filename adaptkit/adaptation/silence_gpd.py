"""Unsupervised discrimination of speech from silence, by generalised probabilistic descent."""

from collections import Counter
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adaptkit.adaptation.sequential import FrameWeights, SequentialAdaptation
from adaptkit.adaptation.state import Tensors
from adaptkit.adaptation.streams import Learner
from adaptkit.checks import check_count, check_number
from adaptkit.data import Utterance
from adaptkit.errors import InputError
from adaptkit.features import Batch
from adaptkit.features.end_pointer import find_background
from adaptkit.losses import mce_loss
from adaptkit.models import GaussianMixture, GaussianStats, Profile
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.recognition.decoder import transcripts_of

_CHOICES = {"reference": ("end_pointer", "first_pass"), "insertion": ("incentive", "blind")}
_MOVED = ("means", "log_variances", "logits")
# A competitor's lead is averaged over this many frames more than it claims, so that a few
# frames at the edge of a word cannot count as much as a whole inserted word.
_PRIOR_FRAMES = 10
# Below this loss the reference has won, and further steps would hardly move anything.
_LEAST_LOSS = 0.01
# N-best search is exact. Beyond this many states times frames, the best string stands for all.
_MOST_CELLS = 20_000_000
_MOST_BLIND_WORDS = 20


@dataclass(kw_only=True)
class SilenceGPD(SequentialAdaptation):
    """Stop words from being heard in the background (Zeljković, Narayanan and Potamianos).

    Each utterance's silence is set against strings that put words in it, and only those frames
    move the model. The method finds its own reference, in a chain too.

    Args:
        reference: Silence is what the ``end_pointer`` is sure of, or what the ``first_pass``
            recognises as such. The second cannot see an insertion that it has made itself.
        insertion: Competitors are the best strings under an ``incentive``, or are made ``blind``,
            by putting each word before and after the reference.
        long_term: In recognition, keep each utterance's change for the speaker's next. Otherwise
            adaptation is instantaneous. A profile always keeps them.
        incentive: What a competitor gains for each word, in place of the insertion penalty.
        competitors: How many strings to find under the incentive.
        steps: The most gradient steps on one utterance.
        gamma: The sigmoid's slope, against a competitor's lead for each frame.
        rate: The size of the steps on the background models.
        speech_rate: The size of the steps on the speech states' means.
        forgetting: The share of the earlier change that each new one wipes out.
        eta: The larger it is, the more the best competitor stands for them all.
        first_pass_penalty: The insertion penalty with which the reference is found. The paper's
            is 0. By default it is the recogniser's own.
    """

    reference: str = "end_pointer"
    insertion: str = "incentive"
    long_term: bool = True
    incentive: float = 40.0
    competitors: int = 4
    steps: int = 3
    gamma: float = 0.5
    rate: float = 10.0
    speech_rate: float = 1.0
    forgetting: float = 0.05
    eta: float = 1.0
    first_pass_penalty: float | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be {' or '.join(choices)}, not {value!r}.")
        for name in ("competitors", "steps", "passes"):
            check_count(name, getattr(self, name))
        for name in ("incentive", "rate", "speech_rate", "forgetting"):
            check_number(name, getattr(self, name), zero=True)
        check_number("gamma", self.gamma)
        check_number("eta", self.eta)
        if self.first_pass_penalty is not None:
            check_number("first_pass_penalty", self.first_pass_penalty, zero=True)
        if self.forgetting > 1:
            raise InputError(f"forgetting must be from 0 to 1, not {self.forgetting}.")
        if self.passes != 1 or self.min_confidence or self.confidence_power:
            raise InputError(
                "silence_gpd sees each utterance once and learns from no word, so it takes no "
                "passes, min_confidence or confidence_power. Raise steps instead."
            )

    def start(
        self, recognizer: Recognizer, profile: Profile, weights: FrameWeights | None = None
    ) -> Learner:
        return _Learner(self, recognizer, profile)


class _Learner(Learner):
    """One speaker's change to the mixtures, as offsets from a model's own parameters."""

    def __init__(self, method: SilenceGPD, base: Recognizer, profile: Profile) -> None:
        self.method, self.base, self.mixture = method, base, base.model.mixture
        self.first_silence = base.model.units.num_speech_columns
        if self.first_silence == base.model.units.num_columns:
            raise InputError(
                "silence_gpd needs a background model. Train with recipe.silences=[3]."
            )
        self.frames, self.gain, self._outcomes = 0, 0.0, Counter[str]()
        self._earlier, state = profile, profile.state
        self._start = {name: state[name].to(base.model.device) for name in _MOVED if name in state}
        self.move_to(self._start)

    @torch.no_grad()
    def feed(self, utterance: Utterance) -> Hypothesis:
        """Adapt on an utterance without its transcript, and then recognise it."""
        batch = self.base.batches([utterance])[0]
        self._outcomes[self._descend(batch, supervised=False)] += 1
        (hypothesis,) = self.recognizer.recognize_batch(batch)
        if not self.method.long_term:
            self.move_to(self._start)
        return hypothesis

    @torch.no_grad()
    def learn(self, utterance: Utterance) -> bool:
        batch, before = self.base.batches([utterance])[0], self.recognizer
        self._outcomes[self._descend(batch, supervised=utterance.words is not None)] += 1
        return self.recognizer is not before

    @property
    def profile(self) -> Profile:
        return replace(
            self._earlier,
            changes=self.changes,
            state=self.offsets,
            frames=self._earlier.frames + self.frames,
            gain=self.gain / max(self.frames, 1),
            notes=tuple(f"{count} utterance(s) {what}" for what, count in self._outcomes.items()),
        )

    @torch.no_grad()
    def move_to(self, offsets: Tensors) -> None:
        self.offsets = offsets
        self.changes = {
            f"emissions.{name}": getattr(self.mixture, name) + offset
            for name, offset in offsets.items()
        }
        self.recognizer = self.base.using(self.base.model.adapted(self.changes))

    def _descend(self, batch: Batch, supervised: bool) -> str:
        emissions = self.recognizer.model(batch.features, batch.lengths)
        words, columns, silent = self._reference(batch, emissions, supervised)
        if not silent.any():
            return "had no clear silence"
        features, steps = self.base.model.observe(batch.features, batch.lengths)[0], 0
        while steps < self.method.steps:
            if steps:
                emissions = self.recognizer.model(batch.features, batch.lengths)
            rivals = self._competitors(batch, emissions, words)
            claimed = silent & (rivals >= 0) & (rivals < self.first_silence)
            weights = _pull(emissions[0], columns, rivals, claimed, self.method)
            if weights is None:
                break
            self._step(features, weights, 1 if steps else 1 - self.method.forgetting)
            steps += 1
        if not steps:
            return "had no close competitor"
        mixtures = self.recognizer.model.mixture, self.mixture
        new, old = (each.statistics(features, silent, columns)[1] for each in mixtures)
        self.frames, self.gain = self.frames + int(silent.sum()), self.gain + float(new - old)
        return "changed the model"

    def _reference(
        self, batch: Batch, emissions: Tensor, supervised: bool
    ) -> tuple[tuple[str, ...], Tensor, Tensor]:
        """The words, each frame's state, and which frames are silence to learn from.

        The search itself shares the silence among the background models.
        """
        front_end, transcripts = (
            self.base.model.front_end,
            transcripts_of(batch) if supervised else None,
        )
        silent = torch.ones_like(emissions[0, :, 0], dtype=torch.bool)
        if self.method.reference == "end_pointer":
            waveform = batch.utterances[0].load(front_end.sample_rate).to(emissions.device)
            silent = find_background(waveform, front_end.sample_rate, front_end.hop_seconds)
            emissions = emissions.clone()
            emissions[0, :, : self.first_silence].masked_fill_(silent[:, None], -torch.inf)
        first = self.recognizer
        if (penalty := self.method.first_pass_penalty) is not None:
            first = first.using(weights=first.weights.replace(insertion_penalty=penalty))
        allowed = transcripts or first.lattices(emissions, batch.lengths)
        paths = first.best_paths(emissions, batch.lengths, allowed)
        (hypothesis,) = first.read(paths, batch.sizes, allowed)
        return hypothesis.words, paths.columns[0], silent & (paths.columns[0] >= self.first_silence)

    def _competitors(self, batch: Batch, emissions: Tensor, words: tuple[str, ...]) -> Tensor:
        """``(N, T)``: the states of strings that have more words than the reference."""
        recognizer, lengths = self.recognizer, batch.lengths
        if self.method.insertion == "blind":
            strings = [(word, *words, word) for word in _shortest_words(recognizer)]
            copies = emissions.expand(len(strings), -1, -1)
            return recognizer.best_paths(copies, lengths.expand(len(strings)), strings).columns
        eager = recognizer.weights.replace(insertion_penalty=-self.method.incentive)
        recognizer = recognizer.using(weights=eager)
        lattices = recognizer.lattices(emissions, lengths)
        if recognizer.graphs(lattices)[0].graph.num_states * batch.sizes[0] > _MOST_CELLS:
            paths = recognizer.best_paths(emissions, lengths, lattices)
            columns, found = paths.columns, recognizer.read(paths, batch.sizes, lattices)
        else:
            paths = recognizer.best_strings(emissions, lengths, self.method.competitors, lattices)
            columns, found = paths.columns[0], recognizer.read_strings(paths, batch, lattices)[0]
        return columns[[rank for rank, string in enumerate(found) if len(string) > len(words)]]

    def _step(self, features: Tensor, weights: Tensor, kept: float) -> None:
        mixture = self.recognizer.model.mixture
        background = mixture.owners >= self.first_silence
        rates = torch.where(background, self.method.rate, self.method.speech_rate)
        steps = _gpd_steps(mixture, mixture.statistics(features, weights)[0], rates, background)
        self.move_to(
            {name: kept * self.offsets.get(name, 0) + step for name, step in steps.items()}
        )


def _pull(
    emissions: Tensor, reference: Tensor, rivals: Tensor, claimed: Tensor, method: SilenceGPD
) -> Tensor | None:
    """Minus the loss's gradient at ``emissions (T, P)``, or ``None`` if there is nothing to learn.

    Args:
        reference: ``(T,)`` states.
        rivals: ``(N, T)`` states.
        claimed: ``(N, T)``, the silence that each competitor takes for speech.
    """
    rivals, claimed = rivals[claimed.any(1)].clamp(min=0), claimed[claimed.any(1)]
    if not len(rivals):
        return None
    with torch.enable_grad():
        scores = emissions.detach().requires_grad_()
        gaps = scores.T.gather(0, rivals) - scores.T.gather(0, reference[None])
        leads = gaps.where(claimed, 0).sum(1) / (claimed.sum(1) + _PRIOR_FRAMES)
        # The sigmoid would dismiss a lost case as an outlier, and those are the cases that
        # adaptation is for. So a competitor that is ahead counts as level.
        loss = mce_loss(leads.detach().max().clamp(min=0), leads, method.eta, method.gamma)
        return None if loss < _LEAST_LOSS else -torch.autograd.grad(loss, scores)[0]


def _gpd_steps(
    mixture: GaussianMixture, stats: GaussianStats, rates: Tensor, background: Tensor
) -> Tensors:
    """Variance-scaled gradient steps, from statistics whose weights are :func:`_pull`'s.

    A step is damped as a MAP update is, so that no rate can carry a Gaussian past its frames.
    Speech states move only their means: frames that repel would shrink a variance without end.
    """
    count, means = stats.count[:, None], mixture.means.double()
    damped = rates[:, None] / (1 + rates[:, None] * count.abs())
    scatter = stats.scatter(means)
    scatter = scatter if scatter.dim() == 2 else scatter.diagonal(dim1=1, dim2=2)
    widening = 1 + damped * (scatter / mixture.variances - count) * background[:, None]
    expected = mixture.log_weights.exp() * mixture.sum_by_state(stats.count)[mixture.owners]
    steps = (
        damped * (stats.sum_x - count * means),
        widening.clamp(0.5, 4).log(),
        rates * (stats.count - expected) * background,
    )
    return {name: step.to(mixture.means) for name, step in zip(_MOVED, steps, strict=True)}


def _shortest_words(recognizer: Recognizer) -> list[str]:
    """The grammar's words, or in a large vocabulary those that are most easily inserted."""
    lexicon, units = recognizer.model.lexicon, recognizer.model.units
    words = sorted(recognizer.grammar.words, key=lambda word: len(units.columns(lexicon[word][0])))
    return words[:_MOST_BLIND_WORDS]
