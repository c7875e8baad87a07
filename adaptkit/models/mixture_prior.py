"""How mixtures vary among speakers, and their MAP estimate under that prior."""

from typing import Self

import torch
from torch import Tensor, nn

from adaptkit.component import Component
from adaptkit.models.mixtures import GaussianMixture
from adaptkit.models.statistics import GaussianStats

# Where learning starts. The first five are shares of ``spread``, the next two are variances of a
# slope, and the last two are one over the frames that a prior is worth.
_TERMS = {
    "bias": 0.04,
    "smooth": 0.15,
    "patterns": 0.5,
    "voices": 0.3,
    "state": 0.35,
    "between": 0.007,
    "within": 0.008,
    "gaussian": 0.08,
    "weights": 0.1,
}
# A fifth of a Gaussian's variance is the spread to expect, and is worth this many speakers.
_PRIOR_SPREAD, _PRIOR_SPEAKERS = 0.2, 1.0
_LANDMARKS = 256


class MixturePrior(Component):
    """A Gaussian prior over how far a speaker moves every mean. The offsets are a sum of:

    - ``bias``: one shift of all states;
    - ``smooth``: a shift that is alike in states that sound alike;
    - ``patterns``: states that moved together among the training speakers, feature by feature;
    - ``voices``: those speakers' principal offsets, over all features at once (eigenvoices);
    - ``between`` and ``within``: a stretch of the states' centres, and of each mixture about its;
    - ``state``: a shift of each state alone;
    - ``gaussian``: a shift of each Gaussian alone, which by itself is ordinary MAP.

    All but the last two carry evidence to states that the speaker has not said.

    Args:
        num_states: ``P``.
        num_features: ``F``.
        num_patterns: The rank of ``smooth``, and of ``patterns``.
        num_voices: The rank of ``voices``.

    Attributes:
        spread: ``(F,)``, the variance of a state's offset among speakers.
        overall: The log variance of each term, and the log pliancy of the mixture weights.
        by_feature: ``(terms, F)``, added to ``overall``.
        by_state: ``(P,)``, added to the log variances of ``state`` and ``gaussian``.
    """

    spread: Tensor
    smooth: Tensor
    patterns: Tensor
    voices: Tensor

    def __init__(
        self, num_states: int, num_features: int, num_patterns: int = 24, num_voices: int = 16
    ) -> None:
        super().__init__()
        self.register_buffer("spread", torch.full((num_features,), _PRIOR_SPREAD))
        self.register_buffer("smooth", torch.zeros(num_states, num_patterns))
        self.register_buffer("patterns", torch.zeros(num_states, num_patterns))
        self.register_buffer("voices", torch.zeros(num_features, num_states, num_voices))
        self.overall = nn.Parameter(torch.tensor(list(_TERMS.values())).log())
        self.by_feature = nn.Parameter(torch.zeros(len(_TERMS), num_features))
        self.by_state = nn.Parameter(torch.zeros(num_states))

    @classmethod
    @torch.no_grad()
    def from_moments(cls, mixture: GaussianMixture, offsets: Tensor | None = None) -> Self:
        """A prior that is ready for use, or for learning.

        Args:
            mixture: Says which states sound alike.
            offsets: ``(speakers, P, F)``, how far each speaker's frames lie from the means. The
                prior knows no patterns or voices without at least two speakers.
        """
        prior = cls(mixture.num_states, mixture.num_features).to(mixture.means)
        variance, centers = mixture.variances.mean(0), _centers(mixture)
        points = (centers - centers.mean(0)) / variance.sqrt()
        points = points / points.square().sum(1).mean().sqrt().clamp(min=1e-6)
        prior.smooth.copy_(_principal(_kernel_factor(points), prior.smooth.shape[1]))
        offsets = centers[None][:0] if offsets is None else offsets.to(centers)
        scatter = offsets.square().mean(1).sum(0) + _PRIOR_SPEAKERS * _PRIOR_SPREAD * variance
        prior.spread.copy_(scatter / (len(offsets) + _PRIOR_SPEAKERS))
        if len(offsets) > 1:
            scaled = (offsets - offsets.mean(0)) / (len(offsets) * prior.spread).sqrt()
            columns = scaled.transpose(0, 1).flatten(1) / mixture.num_features**0.5
            prior.patterns.copy_(_principal(columns, prior.patterns.shape[1]))
            voices = _principal(scaled.permute(2, 1, 0).flatten(0, 1), prior.voices.shape[2])
            prior.voices.copy_(voices.reshape(prior.voices.shape))
        return prior

    def variances(self) -> dict[str, Tensor]:
        """Each term's variance for every feature, ``(F,)`` by name."""
        return dict(zip(_TERMS, (self.overall[:, None] + self.by_feature).exp(), strict=True))

    def forward(self, mixture: GaussianMixture, stats: GaussianStats) -> dict[str, Tensor]:
        """The posterior mode, as the mixture's ``means`` and ``logits``. Gradients pass through.

        The offsets are integrated out from the most local to the most shared, so the cost is
        linear in the Gaussians and the states. Full covariances are taken by their diagonals.
        """
        terms, own = self.variances(), self.by_state.exp()[:, None]
        owners, by_state, centers = mixture.owners, mixture.sum_by_state, _centers(mixture)
        count = stats.count[:, None].to(centers)
        residual = (stats.sum_x - stats.count[:, None] * mixture.means).to(centers)

        # What a Gaussian's own offset does not explain is evidence about its state.
        pliancy = terms["gaussian"] * own[owners]
        passed = 1 / (1 + count * pliancy)
        scale = passed / mixture.variances
        precision, pull = count * scale, residual * scale
        state_precision, state_pull = by_state(precision), by_state(pull)

        # The stretch within a mixture splits into a shift of its state, and a part that leaves
        # the state's evidence alone.
        stretch = (mixture.means - centers[owners]) * terms["within"].sqrt()
        shift = by_state(precision * stretch) / (state_precision + 1e-8)
        stretch = stretch - shift[owners]

        # What a state's own offset does not explain is evidence about all states.
        state_variance = terms["state"] * self.spread * own
        shared = 1 / (1 + state_variance * state_precision)
        basis = self._basis(terms, shift, centers)
        gram = basis.mT @ ((state_precision * shared).T[..., None] * basis)
        target = (basis.mT @ (state_pull * shared).T[..., None])[..., 0]
        first = torch.eye(basis.shape[2], device=basis.device)[0]
        gram = gram + (precision * stretch.square()).sum(0)[:, None, None] * first.diag()
        target = target + (pull * stretch).sum(0)[:, None] * first
        amounts = _solve(gram.double(), target.double(), self.voices.shape[2]).to(basis)

        offsets = (basis @ amounts[..., None])[..., 0].T
        offsets = offsets + state_variance * shared * (state_pull - state_precision * offsets)
        offsets = offsets[owners] + stretch * amounts[:, 0]
        offsets = offsets + pliancy * passed * (residual - count * offsets)
        weights = mixture.log_weights.exp() + terms["weights"].mean() * count[:, 0]
        return mixture.encode(mixture.means + offsets, weights=weights)

    def _basis(self, terms: dict[str, Tensor], shift: Tensor, centers: Tensor) -> Tensor:
        """``(F, P, N)``: the shared terms, scaled so that their amounts are standard normal."""
        shapes = {
            "bias": torch.ones_like(centers[:, :1]),
            "smooth": self.smooth,
            "patterns": self.patterns,
            "voices": self.voices,
        }
        slopes = torch.stack([shift.T, (centers * terms["between"].sqrt()).T], 2)
        scaled = [(terms[n] * self.spread).sqrt()[:, None, None] * v for n, v in shapes.items()]
        return torch.cat([slopes, *scaled], 2)


def _solve(gram: Tensor, target: Tensor, tied: int) -> Tensor:
    """Ridge regression for each feature, ``(F, N)``, whose last ``tied`` amounts all share."""
    own, identity = gram.shape[1] - tied, torch.eye(gram.shape[1], device=gram.device)
    rows = torch.cat([gram, target[..., None]], 2)
    root = torch.linalg.cholesky(gram[:, :own, :own] + identity[:own, :own])
    solved = torch.cholesky_solve(rows[:, :own, own:], root)
    schur = (rows[:, own:, own:] - gram[:, own:, :own] @ solved).sum(0)
    common = torch.linalg.solve(schur[:, :-1] + identity[:tied, :tied], schur[:, -1])
    return torch.cat([solved[..., -1] - solved[..., :-1] @ common, common.expand(len(gram), -1)], 1)


def _centers(mixture: GaussianMixture) -> Tensor:
    return mixture.sum_by_state(mixture.log_weights.exp()[:, None] * mixture.means)


def _kernel_factor(points: Tensor) -> Tensor:
    """A matrix whose rows' products approximate the Gaussian kernel, by Nyström's method."""
    step = -(-len(points) // _LANDMARKS)
    kernel = (-0.5 * torch.cdist(points.double(), points[::step].double()).square()).exp()
    values, vectors = torch.linalg.eigh(kernel[::step])
    return kernel @ vectors / values.clamp(min=1e-6).sqrt()


def _principal(matrix: Tensor, rank: int) -> Tensor:
    """The ``rank`` columns that keep the most of ``matrix @ matrix.T``; zeros if it has fewer."""
    left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    return nn.functional.pad(left * values, (0, rank))[:, :rank]
