"""How long a visit to a state lasts. Each model is just another table for the search."""

import math

import torch
from torch import Tensor, nn

from adaptkit.checks import check_number
from adaptkit.component import Component
from adaptkit.errors import InputError
from adaptkit.models.statistics import LONGEST_COUNTED, DurationStats

# An estimate from a handful of visits leans on all states' average, which is worth this many.
_PRIOR_VISITS = 3.0
# Stretching a histogram empties its first bins, but must not make those lengths impossible.
_LEAST_PROBABILITY = 1e-4


class Durations(Component):
    """A distribution over whole frames for each state.

    Subclass it and write :meth:`forward` and :meth:`estimate`. Add :meth:`encode` if the
    durations are to be adapted to a speaker.

    Args:
        num_states: ``P``.
    """

    def __init__(self, num_states: int) -> None:
        super().__init__()
        self.num_states = num_states

    def forward(self) -> tuple[Tensor, Tensor]:
        """The search's ``log_durations (P, D)`` and ``log_tails (P,)``; ``-inf`` for no tail."""
        raise NotImplementedError

    def estimate(self, stats: DurationStats) -> None:
        """Fit the parameters in place. A state that was never visited keeps its own."""
        raise NotImplementedError

    def encode(self, mean: Tensor, variance: Tensor | None = None) -> dict[str, Tensor]:
        """The parameters, by name and with a row for each state, that give these ``(P,)`` moments.

        A model with no free variance ignores ``variance``. The model itself stays as it is.
        """
        raise InputError(
            f"{type(self).__name__} has no encode method, so its durations cannot be adapted. "
            "Write one, or use a method that leaves durations alone, such as map."
        )


class GeometricDurations(Durations):
    """The durations of a plain HMM. ``logits`` are the log odds of staying one more frame."""

    def __init__(self, num_states: int) -> None:
        super().__init__(num_states)
        self.logits = nn.Parameter(torch.ones(num_states))

    @property
    def mean(self) -> Tensor:
        return 1 + self.logits.exp()

    def encode(self, mean: Tensor, variance: Tensor | None = None) -> dict[str, Tensor]:
        """The parameters that give this mean. The variance follows from it."""
        return {"logits": (mean - 1).clamp(min=0.05).log().to(self.logits.dtype)}

    def forward(self) -> tuple[Tensor, Tensor]:
        log_sigmoid = nn.functional.logsigmoid
        return log_sigmoid(-self.logits)[:, None], log_sigmoid(self.logits)

    def estimate(self, stats: DurationStats) -> None:
        _assign(self, self.encode(stats.mean), stats)


class _MomentDurations(Durations):
    """A density with a mean and a variance, normalised over whole frames.

    Args:
        num_states: ``P``.
        max_frames: The table's width. Longer visits fall off geometrically.
        truncate: Instead forbid visits under 0.8 of the shortest seen in training, or over 1.5
            of the longest or ``max_frames``. The limits are ratios to the mean, so they follow it.
    """

    limits: Tensor

    def __init__(self, num_states: int, max_frames: int = 16, truncate: bool = False) -> None:
        super().__init__(num_states)
        self.max_frames, self.truncate = _checked(max_frames), truncate
        self.log_mean = nn.Parameter(torch.full((num_states,), math.log(4)))
        self.log_variance = nn.Parameter(torch.full((num_states,), math.log(8)))
        self.register_buffer("limits", torch.tensor([0.0, max_frames]).repeat(num_states, 1))

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp()

    def encode(self, mean: Tensor, variance: Tensor | None = None) -> dict[str, Tensor]:
        """The parameters that give these moments. The variance stays unless it is given."""
        values = {"log_mean": mean.log()}
        if variance is not None:
            values["log_variance"] = variance.clamp(min=0.25).log()
        return {name: value.to(self.log_mean.dtype) for name, value in values.items()}

    def forward(self) -> tuple[Tensor, Tensor]:
        frames = torch.arange(1, self.max_frames + 1, device=self.log_mean.device)
        mean = self.mean[:, None]
        table = self._log_density(frames.to(mean.dtype), mean, self.log_variance.exp()[:, None])
        if self.truncate:
            shortest = (self.limits[:, :1] * mean).floor().clamp(max=self.max_frames)
            return _bounded(table, shortest, (self.limits[:, 1:] * mean).ceil())
        # The tail is never so steep that one drawn-out sound outweighs all the acoustics.
        return _with_tail(table, (table[:, -1] - table[:, -2]).clamp(-1.0, -0.02))

    def estimate(self, stats: DurationStats) -> None:
        visits, mean = stats.visits, stats.mean
        spread = (visits * stats.variance / mean.square()).sum() / visits.sum().clamp(min=1e-10)
        scatter = visits * stats.variance + _PRIOR_VISITS * spread * mean.square()
        limits = torch.stack([0.8 * stats.quantile(0), 1.5 * stats.quantile(1)], 1) / mean[:, None]
        values = self.encode(mean, scatter / (visits + _PRIOR_VISITS))
        _assign(self, values | {"limits": limits}, stats)

    def _log_density(self, frames: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        raise NotImplementedError


class GaussianDurations(_MomentDurations):
    """Gaussian durations. Takes ``num_states``, ``max_frames`` and ``truncate``."""

    def _log_density(self, frames: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return -0.5 * (frames - mean).square() / variance


class GammaDurations(_MomentDurations):
    """Gamma durations. Takes ``num_states``, ``max_frames`` and ``truncate``."""

    def _log_density(self, frames: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        rate = mean / variance
        return (rate * mean - 1) * frames.log() - rate * frames


class HistogramDurations(Durations):
    """A free probability for each length below ``max_frames``, and a geometric tail from there."""

    def __init__(self, num_states: int, max_frames: int = 16) -> None:
        super().__init__(num_states)
        self.logits = nn.Parameter(torch.zeros(num_states, _checked(max_frames)))
        self.tail_logits = nn.Parameter(torch.ones(num_states))

    def forward(self) -> tuple[Tensor, Tensor]:
        return _with_tail(self.logits, nn.functional.logsigmoid(self.tail_logits))

    @property
    def mean(self) -> Tensor:
        table, tails = self()
        width, leave = table.shape[1], -tails.expm1()
        frames = torch.arange(1, width, device=table.device)
        long = table[:, -1].exp() / leave * (width - 1 + 1 / leave)
        return (table[:, :-1].exp() * frames).sum(1) + long

    def encode(self, mean: Tensor, variance: Tensor | None = None) -> dict[str, Tensor]:
        """The same histograms, stretched in time to about this mean."""
        table, tails = (part.double() for part in self())
        width, factor = table.shape[1], (mean / self.mean)[:, None]
        # Bin d spans d - 1/2 to d + 1/2, and its mass is spread evenly as time is stretched.
        edges = torch.arange(1, width + 1, device=table.device) - 0.5
        source = (edges / factor - 0.5).clamp(min=0).where(edges > 1, 0)
        mass = torch.cat([table[:, :-1].exp(), (table[:, -1].exp() / -tails.expm1())[:, None]], 1)
        lasting = mass.flip(1).cumsum(1).flip(1)
        bins = source.long().clamp(max=width - 1)
        within = lasting.gather(1, bins) - (source - bins) * mass.gather(1, bins)
        beyond = lasting[:, -1:] * (tails[:, None] * (source - width + 1).clamp(min=0)).exp()
        lasting, tails = within.where(bins < width - 1, beyond), tails[:, None] / factor
        mass = torch.cat([-lasting.diff(), lasting[:, -1:] * -tails.expm1()], 1)
        values = {
            "logits": mass.clamp(min=_LEAST_PROBABILITY).log(),
            "tail_logits": (tails - (-tails.expm1()).log())[:, 0],
        }
        return {name: value.to(self.logits.dtype) for name, value in values.items()}

    def estimate(self, stats: DurationStats) -> None:
        width = self.logits.shape[1]
        frames = torch.arange(1, width + 1, device=self.logits.device)
        long = stats.histogram[:, width - 1 :].sum(1)
        counts = torch.cat([stats.histogram[:, : width - 1], long[:, None]], 1)
        tail_logits = ((stats.frames - (counts * frames).sum(1) + 2) / (long + 1)).log()
        # The prior visits are spread geometrically, so that no length is impossible.
        stay = (1 - 1 / stats.mean[:, None]).clamp(min=0.5)
        logits = (counts + _PRIOR_VISITS * (1 - stay) * stay ** (frames - 1)).log()
        logits[:, -1] += nn.functional.logsigmoid(-tail_logits)
        _assign(self, {"logits": logits, "tail_logits": tail_logits}, stats)


class BoundedDurations(Durations):
    """Any length between a minimum and a maximum, and no other. All are equally likely.

    Args:
        num_states: ``P``.
        max_frames: No maximum exceeds this.
        outliers: The share of training visits to leave outside the bounds, at each end.
    """

    shortest: Tensor
    longest: Tensor
    mean: Tensor

    def __init__(self, num_states: int, max_frames: int = 32, outliers: float = 0.02) -> None:
        super().__init__(num_states)
        self.max_frames, self.outliers = _checked(max_frames), outliers
        self.register_buffer("shortest", torch.ones(num_states))
        self.register_buffer("longest", torch.full((num_states,), float(max_frames)))
        self.register_buffer("mean", torch.full((num_states,), (1 + max_frames) / 2))

    def encode(self, mean: Tensor, variance: Tensor | None = None) -> dict[str, Tensor]:
        """Bounds in the same ratio to this mean as they are to the present one."""
        limits = {"shortest": self.shortest, "longest": self.longest}
        values = {
            name: (limit * mean / self.mean).round().clamp(1, self.max_frames)
            for name, limit in limits.items()
        }
        return {
            name: value.to(self.mean.dtype) for name, value in (values | {"mean": mean}).items()
        }

    def forward(self) -> tuple[Tensor, Tensor]:
        table = self.shortest.new_zeros(self.num_states, self.max_frames)
        return _bounded(table, self.shortest[:, None], self.longest[:, None])

    def estimate(self, stats: DurationStats) -> None:
        shares = {"shortest": self.outliers, "longest": 1 - self.outliers}
        values = {name: stats.quantile(q).clamp(max=self.max_frames) for name, q in shares.items()}
        _assign(self, values | {"mean": stats.mean}, stats)


class ConstrainedDurations(BoundedDurations):
    """A plain HMM's learnt transitions, between a minimum and a maximum (Viikki and Laurila).

    A visit cannot end before ``shortest`` frames, and must end at ``longest``. Between them,
    ``logits`` are the log odds of staying one more frame. All three maximise the likelihood of the
    training alignments, in which a visit beyond a bound is moved to it, at a cost.

    Args:
        num_states: ``P``.
        max_frames: No maximum exceeds this.
        frame_cost: The log likelihood that the emissions lose when a visit's end moves one frame.
            The default is the median on FSDD.
    """

    def __init__(self, num_states: int, max_frames: int = 32, frame_cost: float = 8.0) -> None:
        super().__init__(num_states, max_frames)
        check_number("frame_cost", frame_cost)
        self.frame_cost = frame_cost
        self.logits = nn.Parameter(torch.ones(num_states))

    def encode(self, mean: Tensor, variance: Tensor | None = None) -> dict[str, Tensor]:
        """The bounds, and the odds of staying, stretched in time by the ratio of the means."""
        logits = self.logits + (mean / self.mean).log()
        return super().encode(mean) | {"logits": logits.to(self.logits.dtype)}

    def forward(self) -> tuple[Tensor, Tensor]:
        frames = torch.arange(1, self.max_frames + 1, device=self.logits.device)
        shortest, longest = self.shortest[:, None], self.longest[:, None]
        stay, leave = (nn.functional.logsigmoid(s * self.logits[:, None]) for s in (1, -1))
        return _bounded((frames - shortest) * stay + leave * (frames < longest), shortest, longest)

    def estimate(self, stats: DurationStats) -> None:
        counts = stats.histogram
        lengths = torch.arange(1, counts.shape[1] + 1).to(counts)
        # Every pair of bounds is tried. Of equally good ones, the first is the narrowest above.
        pairs = torch.triu_indices(self.max_frames, self.max_frames, device=counts.device)
        shortest, longest = (pairs + 1).to(counts)
        kept = lengths[:, None].clamp(shortest, longest)
        stays, leaves = counts @ (kept - shortest), counts @ (kept < longest).to(counts)
        logits = ((stays + 0.5) / (leaves + 0.5)).log()
        log_sigmoid = nn.functional.logsigmoid
        likelihood = stays * log_sigmoid(logits) + leaves * log_sigmoid(-logits)
        best = (likelihood - self.frame_cost * counts @ (kept - lengths[:, None]).abs()).argmax(1)
        values = {"shortest": shortest[best], "longest": longest[best], "mean": stats.mean}
        _assign(self, values | {"logits": logits.gather(1, best[:, None])[:, 0]}, stats)


def visit_scores(table: Tensor, tails: Tensor, columns: Tensor, durations: Tensor) -> Tensor:
    """Each visit's log probability at its last frame and 0 elsewhere, for paths ``(..., T)``."""
    columns, width = columns.clamp(min=0), table.shape[1]
    within = table[columns, durations.clamp(1, width) - 1].where(durations > 0, 0)
    return within + tails[columns].where(durations > width, 0) * (durations - width)


def mean_durations(table: Tensor, tails: Tensor) -> Tensor:
    """Each state's mean number of frames, ``(P,)`` float64, from its log table and tail."""
    table, tails = table.detach().double().exp(), tails.detach().double().exp()
    width, beyond = table.shape[1], table[:, -1] * tails / (1 - tails)
    frames = torch.arange(1, width + 1, device=table.device)
    return (table * frames).sum(1) + beyond * (width + 1 / (1 - tails))


def _checked(max_frames: int) -> int:
    if not 2 <= max_frames <= LONGEST_COUNTED:
        raise InputError(f"max_frames must be from 2 to {LONGEST_COUNTED}, not {max_frames}.")
    return max_frames


def _bounded(table: Tensor, shortest: Tensor, longest: Tensor) -> tuple[Tensor, Tensor]:
    frames = torch.arange(1, table.shape[1] + 1, device=table.device)
    table = table.masked_fill((frames < shortest) | (frames > longest), -torch.inf)
    return table.log_softmax(1), table.new_full((len(table),), -torch.inf)


def _with_tail(table: Tensor, tails: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise a table together with the geometric series that continues it."""
    rest = table[:, -1] - (-tails.expm1()).log()
    total = torch.cat([table[:, :-1], rest[:, None]], 1).logsumexp(1, keepdim=True)
    return table - total, tails


@torch.no_grad()
def _assign(model: Durations, values: dict[str, Tensor], stats: DurationStats) -> None:
    for name, value in values.items():
        target, seen = getattr(model, name), stats.visits.view(-1, *[1] * (value.dim() - 1)) > 0
        target.copy_(value.to(target.dtype).where(seen, target))
