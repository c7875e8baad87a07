"""From the models' evidence to the scores that people would give."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import torch
from safetensors import safe_open
from torch import Tensor, nn
from torch.nn import functional

from adaptkit.assessment.measures import Evidence, leads, squashed
from adaptkit.component import Component
from adaptkit.errors import InputError
from adaptkit.files import atomic_file
from adaptkit.models import storage

FILE, _FORMAT = "calibration.safetensors", "adaptkit-calibration"
READY = Path(__file__).parent / "calibrations"
_DROPOUT, _HIDDEN_DROPOUT, _PCA_PHONES = 0.1, 0.2, 30_000


class Scores(NamedTuple):
    """From 0 to 1, for each phone, word and sentence of some evidence."""

    phones: Tensor
    words: Tensor
    sentences: Tensor


def uncalibrated(evidence: Evidence) -> Scores:
    """Each phone's posterior, and the means of those."""
    phones = evidence.posteriors.gather(1, evidence.units[:, None])[:, 0].exp()
    return Scores(phones, pooled(phones, evidence.words), pooled(phones, evidence.sentences))


def pooled(values: Tensor, groups: Tensor, how: str = "mean") -> Tensor:
    """Of the rows of each group. The groups are numbered in order."""
    places = groups.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    empty = values.new_zeros(int(groups[-1]) + 1, *values.shape[1:])
    return empty.scatter_reduce(0, places, values, how, include_self=False)


class Calibration(Component):
    """A few small networks, whose scores are averaged. It belongs to one model.

    Args:
        model: That model's fingerprint.
        num_units, num_measures: Of its evidence.
        depths: If the model is a checkpoint and ``english`` finds the phones, the hidden layers
            to read, as shares of its depth.
        num_hidden, components: Their total size, and the principal components that are kept.
        size, members: The width of a network, and how many there are.
    """

    centre: Tensor
    axes: Tensor
    shift: Tensor
    spread: Tensor

    def __init__(
        self,
        model: str,
        num_units: int,
        num_measures: int,
        depths: Sequence[float] = (),
        num_hidden: int = 0,
        components: int = 256,
        size: int = 48,
        members: int = 4,
    ) -> None:
        super().__init__()
        self.model, self.depths, components = model, tuple(depths), min(components, num_hidden)
        self.register_buffer("centre", torch.zeros(num_hidden))
        self.register_buffer("axes", torch.zeros(num_hidden, components, dtype=torch.float16))
        self.register_buffer("shift", torch.zeros(num_measures + num_units + 1))
        self.register_buffer("spread", torch.ones(num_measures + num_units + 1))
        self.members = nn.ModuleList(
            _Scorer(num_units, len(self.shift), components, size) for _ in range(members)
        )

    @classmethod
    def blank(cls, model: str, depths: Sequence[float] = ()) -> Self:
        """It scores nothing, and only tells an assessor which evidence to gather."""
        return cls(model, 0, 0, depths, members=0)

    @torch.no_grad()
    def standardize(self, evidence: Evidence) -> None:
        """Learn the scale of each measure, and the principal components of the hidden layers."""
        table = _table(evidence)
        self.shift, self.spread = table.mean(0), table.std(0, correction=0).clamp(min=0.05)
        if count := self.axes.shape[1]:
            hidden = evidence.hidden[:: -(-len(table) // _PCA_PHONES)].float()
            self.centre, spread = hidden.mean(0), hidden.std(0, correction=0).clamp(min=1e-3)
            variances, axes = torch.linalg.eigh(((hidden - self.centre) / spread).T.cov())
            # Half whitened, so that the weak components count for less.
            scales = variances[-count:].clamp(min=1e-3) ** -0.25
            scales /= (variances[-count:].clamp(min=1e-3) * scales**2).mean().sqrt()
            self.axes = (axes[:, -count:] * scales / spread[:, None]).half()

    def prepared(self, evidence: Evidence) -> Evidence:
        """As the ``members`` take it. Nothing here is trained by descent."""
        return evidence._replace(
            measures=(_table(evidence) - self.shift) / self.spread,
            hidden=(evidence.hidden.float() - self.centre) @ self.axes.float(),
        )

    def forward(self, evidence: Evidence) -> Scores:
        ready = self.prepared(evidence)
        every = zip(*(member(ready)[0] for member in self.members), strict=True)
        return Scores(*(torch.stack(scores).mean(0) for scores in every))

    def save(self, path: str | Path) -> None:
        """Write one safetensors file."""
        header = {"format": _FORMAT, "version": storage.VERSIONS[_FORMAT]} | self.arguments
        with atomic_file(path) as temporary:
            data = storage.serialize(self.state_dict(), {"adaptkit": json.dumps(header)})
            temporary.write_bytes(data)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read such a file, or the folder that ``adaptkit train ratings=`` wrote."""
        path = Path(path, FILE) if Path(path).is_dir() else Path(path)
        if not path.is_file():
            raise InputError(f"There is no {path}. Make it with `adaptkit train ratings=`.")
        with storage.rebuilding(path), safe_open(path, "pt") as file, torch.random.fork_rng([]):
            header = json.loads(file.metadata()["adaptkit"])
            storage.check_format(header, _FORMAT, path)
            made = cls(**{k: v for k, v in header.items() if k not in ("format", "version")})
            made.load_state_dict({name: file.get_tensor(name) for name in list(file.keys())})
        return made.eval()


def ready_calibration(fingerprint: str) -> Calibration | None:
    """The one that comes with adaptkit for this very model."""
    every = map(Calibration.load, sorted(READY.glob("*.safetensors")))
    return next((each for each in every if each.model == fingerprint), None)


def _table(evidence: Evidence) -> Tensor:
    return torch.cat([evidence.measures, squashed(evidence.posteriors)], 1)


class _Scorer(nn.Module):
    """A phone is scored among its neighbours, and a word by its phones' mean and their worst."""

    def __init__(self, units: int, measures: int, hidden: int, size: int) -> None:
        super().__init__()
        # A second opinion on which phone was said, from the hidden layers.
        self.probe = nn.Linear(hidden, units) if hidden else None
        self.unit = nn.Embedding(units, size)
        self.first = nn.Linear(measures + (hidden + 2) * bool(hidden), size)
        self.second = nn.Linear(5 * size, size)
        self.phone, self.sentence = nn.Linear(size, 1), nn.Linear(size + 2, 1)
        self.word = nn.Parameter(torch.tensor([0.0, -1.0, -1.0]))
        nn.init.normal_(self.unit.weight, std=0.3)
        nn.init.constant_(self.phone.bias, 2.0)

    def forward(self, evidence: Evidence) -> tuple[Scores, Tensor | None]:
        """With the probe's log posteriors."""
        units, words, sentences = evidence[:3]
        inputs, opinion = [evidence.measures], None
        if self.probe is not None:
            hidden = functional.dropout(evidence.hidden, _HIDDEN_DROPOUT, self.training)
            opinion = self.probe(hidden).log_softmax(1)
            fits = torch.stack([opinion.gather(1, units[:, None])[:, 0], leads(opinion, units)], 1)
            inputs += [0.3 * hidden, 2 * squashed(fits.detach())]
        own = self._active(self.first(torch.cat(inputs, 1)) + self.unit(units))
        same = (sentences[1:] == sentences[:-1])[:, None]
        around = [
            functional.pad(own[:-1] * same, (0, 0, 1, 0)),
            functional.pad(own[1:] * same, (0, 0, 0, 1)),
            *(pooled(own, groups)[groups] for groups in (words, sentences)),
        ]
        states = own + self._active(self.second(torch.cat([own, *around], 1)))
        logits = self.phone(states)[:, 0]
        mean, worst = (pooled(logits, words, how) for how in ("mean", "amin"))
        phones = logits.sigmoid()
        scores = (self.word[0] + self.word[1].exp() * mean + self.word[2].exp() * worst).sigmoid()
        summary = torch.cat([states, 4 * torch.stack([phones, scores[words]], 1) - 3], 1)
        whole = self.sentence(pooled(summary, sentences))[:, 0].sigmoid()
        return Scores(phones, scores, whole), opinion

    def _active(self, values: Tensor) -> Tensor:
        return functional.dropout(functional.gelu(values), _DROPOUT, self.training)
