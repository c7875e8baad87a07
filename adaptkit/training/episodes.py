"""Learning how to adapt, by rehearsing it on the training speakers."""

import logging
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn.utils.rnn import pad_sequence
from torch.optim.adam import adam

from adaptkit.checks import check_count, check_number
from adaptkit.data import Corpus
from adaptkit.errors import TrainingError
from adaptkit.language import Grammar
from adaptkit.losses import MCELoss, SequenceLoss
from adaptkit.models import AcousticModel, GaussianMixture, GaussianStats, MixturePrior
from adaptkit.progress import track
from adaptkit.recognition import Recognizer
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training.run import TrainingRun

logger = logging.getLogger(__name__)

# The sample of the corpus, which bounds the cost however large that is.
_MOST_SPEAKERS, _MOST_SECONDS = 32, 1000.0
# An episode adapts on 2 to 30 s, and its loss is taken on other utterances, the queries.
_ADAPTING_SECONDS, _QUERY_SECONDS, _LONGEST_QUERY_SECONDS = (2.0, 30.0), 6, 30
_SECONDS_PER_EPISODE, _MOST_EPISODES, _LOGGED_EPISODES = 20.0, 36, 12
# Speakers are left out of the patterns and voices in this many groups.
_GROUPS = 5
# A state's offset is half believed after this many frames.
_OFFSET_FRAMES = 10.0
# There are many parameters by feature and by state, so each sees little evidence.
_DETAIL_RATE = 0.4
# Without one of a few speakers the model is far worse than it will be in use, so that episodes
# teach too bold a prior.
_ENOUGH_SPEAKERS = 25


class _Take(NamedTuple):
    """One aligned utterance."""

    features: Tensor
    observed: Tensor
    columns: Tensor
    words: tuple[str, ...]


class _Episode(NamedTuple):
    speaker: int
    adapting: list[_Take]
    frames: int
    queries: list[_Take]


@dataclass(kw_only=True)
class PriorTrainer:
    """Gives a model the :class:`MixturePrior` that ``method=learned`` and ``method=auto`` use.

    Moments give the start. Each episode then adapts on some of a speaker's utterances, takes the
    loss on others, and back-propagates through the closed-form update. The episode's speaker is
    first taken out of the mixtures and the prior, which would otherwise know them already.

    Under ``torchrun`` every process does the same small amount of work, with the same result.

    Args:
        episodes: By default one for every 20 s of speech, up to 36. With 0, moments alone are used.
        loss: What adaptation should lower.
        learning_rate: Adam's, for log variances. It shrinks in proportion below 25 speakers.
    """

    episodes: int | None = None
    loss: SequenceLoss = field(default_factory=partial(MCELoss, 2, gamma=0.3, boost=0.1))
    learning_rate: float = 0.1

    def __post_init__(self) -> None:
        check_count("episodes", self.episodes or 0, least=0)
        check_number("learning_rate", self.learning_rate)

    def fit(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Set ``model.priors["mixtures"]`` from ``run.corpus``, and change nothing else."""
        generator = random.Random(run.seed)
        speakers = _Speakers(model, run, generator)
        if len(speakers.takes) < 2:
            logger.info("One speaker cannot show how speakers differ: using a general prior.")
            model.priors["mixtures"] = MixturePrior.from_moments(model.mixture)
            return model
        offsets = speakers.offsets()
        prior, count = MixturePrior.from_moments(model.mixture, offsets), self.episodes
        if count is None:
            count = min(round(run.corpus.seconds / _SECONDS_PER_EPISODE), _MOST_EPISODES)
        if episodes := list(speakers.episodes(count, generator)):
            self._learn(prior, speakers, offsets, episodes, run)
        elif count:
            logger.warning(
                "No speaker has a short utterance to test adaptation on and another to adapt on, "
                "so the prior for adaptation is set by moments alone."
            )
        model.priors["mixtures"] = prior
        return model

    @torch.enable_grad()
    def _learn(
        self,
        prior: MixturePrior,
        speakers: "_Speakers",
        offsets: Tensor,
        episodes: list[_Episode],
        run: TrainingRun,
    ) -> None:
        groups = torch.arange(len(offsets), device=offsets.device) % _GROUPS
        bases = []
        for group in range(min(len(offsets), _GROUPS)):
            others = MixturePrior.from_moments(speakers.model.mixture, offsets[groups != group])
            bases.append({"patterns": others.patterns, "voices": others.voices})
        words = {word for episode in episodes for take in episode.queries for word in take.words}
        recognizer = Recognizer(speakers.model, Grammar.loop(sorted(words)))
        rate = self.learning_rate * min(len(offsets) / _ENOUGH_SPEAKERS, 1)
        optimizers = [
            _Adam([prior.overall], rate),
            _Adam([prior.by_feature, prior.by_state], _DETAIL_RATE * rate),
        ]
        losses = []
        for number, episode in enumerate(track(episodes, "Learning to adapt"), 1):
            unseen = speakers.without(episode.speaker)
            stats = _statistics(unseen.mixture, episode.adapting, episode.frames)
            basis = bases[episode.speaker % _GROUPS]
            values = functional_call(prior, basis, (unseen.mixture, stats))
            adapted = unseen.adapted({f"emissions.{name}": value for name, value in values.items()})
            loss = self._query_loss(recognizer.using(adapted), episode.queries)
            loss.sum().backward(inputs=list(prior.parameters()))
            for optimizer in optimizers:
                optimizer.step()
            prior.zero_grad()
            losses += loss.tolist()
            if losses and (number % _LOGGED_EPISODES == 0 or number == len(episodes)):
                run.metrics.log("adaptation", loss=sum(losses) / len(losses))
                losses = []
        if not all(parameter.isfinite().all() for parameter in prior.parameters()):
            raise TrainingError("Learning to adapt diverged. Lower its learning_rate.")

    def _query_loss(self, recognizer: Recognizer, takes: list[_Take]) -> Tensor:
        """The loss of each utterance whose transcript has a path."""
        features = pad_sequence([take.features for take in takes], batch_first=True)
        lengths = takes[0].columns.new_tensor([len(take.columns) for take in takes])
        emissions = recognizer.model(features, lengths)
        losses = self.loss(recognizer, emissions, lengths, [take.words for take in takes])
        return losses[losses != torch.inf]


class _Adam:
    """Making a ``torch.optim.Adam`` imports the compiler, which takes as long as all episodes."""

    def __init__(self, parameters: list[Tensor], rate: float) -> None:
        self._parameters, self._rate = parameters, rate
        self._moments = [[torch.zeros_like(tensor) for tensor in parameters] for _ in range(2)]
        self._steps = [torch.zeros(()) for _ in parameters]

    @torch.no_grad()
    def step(self) -> None:
        adam(
            self._parameters,
            [torch.zeros_like(p) if p.grad is None else p.grad for p in self._parameters],
            self._moments[0],
            self._moments[1],
            [],
            self._steps,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=self._rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )


class _Speakers:
    """An aligned sample of the training speakers, and the model as it would be without each."""

    @torch.no_grad()
    def __init__(self, model: AcousticModel, run: TrainingRun, generator: random.Random) -> None:
        self.model, self.takes, self._factors = model, [], []
        everyone = list(run.corpus.by_speaker().values())
        generator.shuffle(everyone)
        everyone.sort(key=lambda speech: -min(len(speech), 8))
        chosen = everyone[:_MOST_SPEAKERS]
        recognizer = run.data(model.front_end, run.corpus).aligner.recognizer(model)
        for speech in chosen if len(chosen) > 1 else []:
            share = min(_MOST_SECONDS / len(chosen) / speech.seconds, 1)
            sample = Corpus(generator.sample(list(speech), max(round(share * len(speech)), 1)))
            if takes := list(_align(recognizer, sample)):
                self.takes.append(takes)
                self._factors.append(speech.seconds / sample.seconds)
        mixture = model.mixture
        self._count = torch.zeros_like(mixture.logits)
        self._residual = torch.zeros_like(mixture.means)
        for count, residual in map(self._sums, range(len(self.takes))):
            self._count, self._residual = self._count + count, self._residual + residual
        # The speakers outside the sample are taken to lie where the model says.
        others = run.corpus.seconds / sum(speech.seconds for speech in chosen) - 1
        expected = mixture.sum_by_state(self._count)[mixture.owners] * mixture.log_weights.exp()
        self._count = self._count + others * expected + 1

    @torch.no_grad()
    def without(self, speaker: int) -> AcousticModel:
        """Undo a speaker's part in the M step, which is possible because statistics add."""
        mixture, (count, residual) = self.model.mixture, self._sums(speaker)
        rest = (self._count - count).clamp(min=1)
        moved = (self._residual - residual) / rest[:, None] - self._residual / self._count[:, None]
        # A Gaussian that is mostly theirs would not exist, and would give them away.
        logits = mixture.logits + (rest / self._count).log() - 60 * (count > rest)
        return self.model.adapted(
            {"emissions.means": mixture.means + moved, "emissions.logits": logits}
        )

    @torch.no_grad()
    def offsets(self) -> Tensor:
        """``(speakers, P, F)``: how far each lies from the model that has not heard them."""
        rows = []
        for speaker, takes in enumerate(self.takes):
            mixture = self.without(speaker).mixture
            count, residual = map(mixture.sum_by_state, _residuals(mixture, takes))
            rows.append(residual / (count[:, None] + _OFFSET_FRAMES))
        return torch.stack(rows)

    def episodes(self, count: int, generator: random.Random) -> Iterator[_Episode]:
        """Take the speakers in turn."""
        in_frames = self.model.front_end.frames

        def suits(take: _Take) -> bool:
            return bool(take.words) and len(take.columns) <= in_frames(_LONGEST_QUERY_SECONDS)

        able = [n for n, said in enumerate(self.takes) if len(said) > 1 and any(map(suits, said))]
        least, most = map(in_frames, _ADAPTING_SECONDS)
        for number in range(count if able else 0):
            speaker = able[number % len(able)]
            takes = generator.sample(self.takes[speaker], len(self.takes[speaker]))
            takes.sort(key=suits)
            queries = [takes.pop()]
            while len(takes) > len(queries) + 1 and suits(takes[-1]):
                if sum(len(take.columns) for take in queries) >= in_frames(_QUERY_SECONDS):
                    break
                queries.append(takes.pop())
            frames = round(least * (most / least) ** generator.random())
            yield _Episode(speaker, takes, frames, queries)

    def _sums(self, speaker: int) -> tuple[Tensor, Tensor]:
        """The counts and residuals of all of a speaker's speech, judging by the sample."""
        count, residual = _residuals(self.model.mixture, self.takes[speaker])
        return self._factors[speaker] * count, self._factors[speaker] * residual


def _align(recognizer: Recognizer, corpus: Corpus) -> Iterator[_Take]:
    """Utterances without a path are passed over: training has already named them."""
    model = recognizer.model
    for batch in recognizer.batches(corpus):
        observed, transcripts = model.observe(batch.features, batch.lengths), transcripts_of(batch)
        emissions = model.emissions.score(observed, batch.lengths, recognizer.columns(transcripts))
        paths = recognizer.best_paths(emissions, batch.lengths, transcripts)
        for row, (size, score) in enumerate(zip(batch.sizes, paths.score.tolist(), strict=True)):
            if score > -torch.inf:
                parts = (part[row, :size] for part in (batch.features, observed, paths.columns))
                yield _Take(
                    next(parts), next(parts), next(parts), recognizer.spell(transcripts[row])
                )


def _statistics(
    mixture: GaussianMixture, takes: Sequence[_Take], frames: int | None = None
) -> GaussianStats:
    observed = torch.cat([take.observed for take in takes])[:frames]
    columns = torch.cat([take.columns for take in takes])[:frames]
    return mixture.statistics(observed, columns >= 0, columns)[0]


def _residuals(mixture: GaussianMixture, takes: Sequence[_Take]) -> tuple[Tensor, Tensor]:
    """Each Gaussian's count ``(G,)``, and the sum ``(G, F)`` of its frames less its mean."""
    stats = _statistics(mixture, takes)
    residual = stats.sum_x - stats.count[:, None] * mixture.means
    return stats.count.to(mixture.means), residual.to(mixture.means)
