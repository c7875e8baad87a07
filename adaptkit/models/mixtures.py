"""Gaussian mixtures with diagonal or full covariances."""

import math
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn

from adaptkit.devices import full_precision
from adaptkit.errors import InputError
from adaptkit.models import mixture_tensors
from adaptkit.models.emissions import Emissions
from adaptkit.models.statistics import GaussianStats, TransformStats

# The numbers in the expanded frames that are worked on at once.
_CHUNK_CELLS = 1 << 25


class GaussianMixture(Emissions):
    """A mixture of Gaussians for each state. All ``G`` Gaussians are kept in one list.

    Any value of the parameters is a valid model, so gradient steps need no constraints.

    Args:
        num_states: ``P``.
        num_features: ``F``.
        sizes: The number of Gaussians in every state, or in each.
        covariance: ``diagonal`` or ``full``.

    Attributes:
        means: ``(G, F)``.
        log_variances: ``(G, F)``; for full covariances, of each feature given those before it.
        regressions: ``(G, F, F)``, for full covariances. Below the diagonal, it predicts each
            feature's deviation from those before it.
        logits: ``(G,)``, unnormalised log weights.
        owners: ``(G,)``, each Gaussian's state.
    """

    owners: Tensor
    gathers = GaussianStats, TransformStats

    def __init__(
        self,
        num_states: int,
        num_features: int,
        sizes: int | Sequence[int] = 1,
        covariance: str = "diagonal",
    ) -> None:
        super().__init__(num_states, num_features)
        self.sizes = [sizes] * num_states if isinstance(sizes, int) else list(sizes)
        if len(self.sizes) != num_states or min(self.sizes) < 1:
            raise InputError(f"Each of the {num_states} states needs at least one Gaussian.")
        if covariance not in ("diagonal", "full"):
            raise InputError(f"covariance must be diagonal or full, not {covariance!r}.")
        self.covariance, count = covariance, sum(self.sizes)
        self._offsets = np.cumsum([0, *self.sizes])
        owners = torch.from_numpy(np.arange(num_states).repeat(self.sizes))
        self.register_buffer("owners", owners, persistent=False)
        self.means = nn.Parameter(torch.zeros(count, num_features))
        self.log_variances = nn.Parameter(torch.zeros(count, num_features))
        self.logits = nn.Parameter(torch.zeros(count))
        if covariance == "full":
            self.regressions = nn.Parameter(torch.zeros(count, num_features, num_features))

    @property
    def log_weights(self) -> Tensor:
        """``(G,)``, normalised within each state."""
        return (
            self.logits
            - mixture_tensors.log_sum(self.logits, self.owners, self.num_states)[self.owners]
        )

    @property
    def covariances(self) -> Tensor:
        """``(G, F)`` if diagonal, and ``(G, F, F)`` if full."""
        if self.covariance == "diagonal":
            return self.log_variances.exp()
        whitening = self._whitening()
        identity = torch.eye(self.num_features, device=whitening.device, dtype=whitening.dtype)
        root = torch.linalg.solve_triangular(whitening, identity, upper=False)
        return root @ root.mT

    @property
    def variances(self) -> Tensor:
        """The covariances' diagonals, ``(G, F)``."""
        covariances = self.covariances
        return covariances if covariances.dim() == 2 else covariances.diagonal(dim1=1, dim2=2)

    def encode(
        self,
        means: Tensor | None = None,
        covariances: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """The parameters, by name, that would give these values. Gradients pass through."""
        values = {} if means is None else {"means": means}
        if weights is not None:
            values["logits"] = weights.clamp(min=1e-30).log()
        if covariances is not None and self.covariance == "diagonal":
            values["log_variances"] = covariances.log()
        elif covariances is not None:
            root = torch.linalg.cholesky_ex(covariances).L
            deviations = root.diagonal(dim1=1, dim2=2)
            scales = deviations.diag_embed()
            inverse = torch.linalg.solve_triangular(root, scales, upper=False, left=False)
            values |= {"log_variances": 2 * deviations.log(), "regressions": -inverse.tril(-1)}
        return {name: value.to(self.means.dtype) for name, value in values.items()}

    def step_units(self) -> dict[Tensor, Tensor | float]:
        return dict.fromkeys(self.parameters(), 1.0) | {self.means: self.variances.detach().sqrt()}

    def sum_by_state(self, values: Tensor) -> Tensor:
        """``(G, ...)`` to ``(P, ...)``."""
        return values.new_zeros(self.num_states, *values.shape[1:]).index_add(
            0, self.owners, values
        )

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self._score(features, lengths, None)

    def score(self, features: Tensor, lengths: Tensor, wanted: np.ndarray) -> Tensor:
        if type(self).forward is not GaussianMixture.forward:
            return self(features, lengths)
        return self._score(features, lengths, wanted)

    def score_cells(
        self, features: Tensor, lengths: Tensor, frames: Tensor, columns: Tensor
    ) -> Tensor:
        if type(self).forward is not GaussianMixture.forward:
            return super().score_cells(features, lengths, frames, columns)
        with full_precision(features.device):
            flat = features.flatten(0, 1).to(self.means.dtype)
            expanded, coefficients = (
                self._expand(flat).index_select(0, frames),
                self._coefficients(),
            )
            return _arithmetic(flat).score_cells(expanded, coefficients, self._offsets, columns)

    def blank_statistics(self) -> GaussianStats:
        """The statistics of no frames."""
        squares = self.means if self.covariance == "diagonal" else self.regressions
        parts = self.logits, self.means, squares
        return GaussianStats(*(torch.zeros_like(part, dtype=torch.float64) for part in parts))

    @torch.no_grad()
    def statistics(
        self, features: Tensor, weights: Tensor, columns: Tensor | None = None
    ) -> tuple[GaussianStats, Tensor]:
        """Share each frame's weight among the Gaussians of its states, and sum.

        Args:
            features: ``(..., F)``.
            weights: State posteriors ``(..., P)``; or, with ``columns``, frame weights ``(...)``.
            columns: ``(...)``, each frame's state. Frames at -1 are left out.

        Returns:
            The statistics, and the weighted sum of the frames' log likelihoods.
        """
        frames, weights, columns = self._flatten(features, weights, columns)
        sums, _, likelihood = self._accumulate(frames, weights, columns, by_frame=False)
        size = self.num_features
        squares = sums[:, 1 + size :]
        if self.covariance == "full":
            rows, others = torch.tril_indices(size, size, device=sums.device)
            matrices = sums.new_zeros(len(sums), size, size)
            matrices[:, rows, others] = matrices[:, others, rows] = squares[:, : len(rows)]
            return GaussianStats(sums[:, 0], sums[:, 1 : 1 + size], matrices), likelihood
        return GaussianStats(sums[:, 0], sums[:, 1 : 1 + size], squares[:, :size]), likelihood

    def total_statistics(
        self, parts: Iterable[tuple[Tensor, Tensor, Tensor]]
    ) -> tuple[GaussianStats, Tensor]:
        """The sum of :meth:`statistics` over batches of ``(features, weights, columns)``."""
        total, likelihood = self.blank_statistics(), self.means.new_zeros((), dtype=torch.float64)
        # Each call costs in proportion to the model, and gains from frames sorted by state.
        for features, weights, columns in joined_batches(
            parts, _CHUNK_CELLS // total.sum_xx[0].numel() // 8
        ):
            order = columns.argsort(stable=True)
            stats, score = self.statistics(features[order], weights[order], columns[order])
            total, likelihood = total + stats, likelihood + score
        return total, likelihood

    @torch.no_grad()
    def transform_statistics(
        self, features: Tensor, weights: Tensor, columns: Tensor | None, inputs: Tensor
    ) -> TransformStats:
        """Statistics for a transform of ``inputs``, whose present result is ``features``.

        The first three arguments are those of :meth:`statistics`. Full covariances are taken by
        their diagonals.
        """
        mixture = self if self.covariance == "diagonal" else self._diagonal()
        frames, weights, columns = self._flatten(features, weights, columns)
        sums, terms, _ = mixture._accumulate(frames, weights, columns, by_frame=True)
        size = self.num_features
        extended = nn.functional.pad(inputs.reshape(-1, size).to(terms), (0, 1), value=1.0)
        precisions = -2 * terms[:, 1 + size : 1 + 2 * size]
        rows, others = torch.tril_indices(size + 1, size + 1, device=sums.device)
        packed = sums.new_zeros(size, len(rows))
        # Short runs of frames stay in cache, and lose little before they are summed in float64.
        step = 256 if frames.is_cpu else 4096
        with full_precision(frames.device):
            for part, weight in zip(extended.split(step), precisions.split(step), strict=True):
                part = part.T.contiguous()
                packed += weight.T @ (part.index_select(0, rows) * part.index_select(0, others)).T
        quadratic = sums.new_zeros(size, size + 1, size + 1)
        quadratic[:, rows, others] = quadratic[:, others, rows] = packed
        linear = terms[:, 1 : 1 + size].double().T @ extended.double()
        return TransformStats(sums[:, 0].sum(), linear, quadratic)

    def _diagonal(self) -> "GaussianMixture":
        mixture = GaussianMixture(self.num_states, self.num_features, self.sizes).to(self.means)
        mixture.load_state_dict(mixture.encode(self.means, self.variances, self.log_weights.exp()))
        return mixture

    def _whitening(self) -> Tensor:
        scales = (-0.5 * self.log_variances).exp()
        return scales.diag_embed() - scales[:, :, None] * self.regressions.tril(-1)

    def _coefficients(self) -> Tensor:
        """``(G, K)``: a weighted Gaussian's log density is its row times an expanded frame."""
        size = self.num_features
        if self.covariance == "diagonal":
            precisions = (-self.log_variances).exp()
            linear, quadratic = precisions * self.means, -0.5 * precisions
        else:
            whitening = self._whitening()
            precisions = whitening.mT @ whitening
            linear = (precisions @ self.means[:, :, None])[:, :, 0]
            rows, others = torch.tril_indices(size, size, device=linear.device)
            quadratic = precisions[:, rows, others] * torch.where(rows == others, -0.5, -1.0)
        constant = (linear * self.means + self.log_variances).sum(1) + size * math.log(2 * math.pi)
        return _joined([(self.log_weights - 0.5 * constant)[:, None], linear, quadratic])

    def _expand(self, frames: Tensor) -> Tensor:
        """``(N, F)`` to ``(N, K)``: one, the features, and their products."""
        if self.covariance == "diagonal":
            products = [frames.square()]
        else:
            products = [frames[:, i : i + 1] * frames[:, : i + 1] for i in range(self.num_features)]
        return _joined([frames.new_ones(len(frames), 1), frames, *products])

    def _score(self, features: Tensor, lengths: Tensor | None, wanted: np.ndarray | None) -> Tensor:
        # Large terms cancel in the expanded form, which half precision would not survive.
        with full_precision(features.device):
            (batch, count, _), coefficients = features.shape, self._coefficients()
            features = features.to(self.means.dtype)
            arithmetic, scores = _arithmetic(features), []
            # Expanded frames are large for full covariances, so a long item goes in pieces.
            step = max(_CHUNK_CELLS // (coefficients.shape[1] * max(batch, 1)), 1)
            for number, part in enumerate(features.split(step, 1)):
                expanded = self._expand(part.flatten(0, 1)).unflatten(0, part.shape[:2])
                inputs: tuple = expanded, coefficients, self._offsets
                if arithmetic is not mixture_tensors:  # The CPU skips the padding.
                    sizes = [count] * batch if lengths is None else lengths.tolist()
                    inputs += ([min(max(n - number * step, 0), part.shape[1]) for n in sizes],)
                scores.append(arithmetic.score(*inputs, wanted))
            return scores[0] if len(scores) == 1 else torch.cat(scores, 1)

    def _flatten(
        self, features: Tensor, weights: Tensor, columns: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        frames = features.reshape(-1, self.num_features).to(self.means.dtype)
        if columns is None:
            return frames, weights.reshape(-1, self.num_states), None
        weights = torch.where(columns >= 0, weights, 0)
        return frames, weights.reshape(-1, 1), columns.clamp(min=0).reshape(-1, 1)

    def _accumulate(
        self, frames: Tensor, weights: Tensor, columns: Tensor | None, by_frame: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Posterior-weighted sums of expanded frames ``(G, K)`` and of coefficients ``(N, K)``.

        The second is wanted only if ``by_frame``. The third result is the log likelihood.
        """
        with full_precision(frames.device):
            inputs = self._expand(frames), self._coefficients(), self._offsets
            return _arithmetic(frames).accumulate(*inputs, weights, columns, by_frame)


def joined_batches(parts: Iterable[tuple[Tensor, ...]], least: int) -> Iterator[list[Tensor]]:
    """Join tensors ``(B, T, ...)`` into ones of at least so many frames, ``(N, ...)``."""
    waiting: list[list[Tensor]] = []
    for part in parts:
        waiting.append([tensor.flatten(0, 1) for tensor in part])
        if sum(len(first) for first, *_ in waiting) >= least:
            yield [torch.cat(alike) for alike in zip(*waiting, strict=True)]
            waiting = []
    if waiting:
        yield [torch.cat(alike) for alike in zip(*waiting, strict=True)]


def _joined(parts: list[Tensor]) -> Tensor:
    """Concatenate columns, with zeros up to a whole number of vector registers."""
    spare = -sum(part.shape[1] for part in parts) % 8
    return torch.cat([*parts, parts[0].new_zeros(len(parts[0]), spare)], 1)


def _arithmetic(frames: Tensor) -> ModuleType:
    plain = type(frames) is Tensor and not torch.compiler.is_compiling()
    if not (plain and frames.is_cpu and frames.dtype == torch.float32):
        return mixture_tensors
    from adaptkit.models import mixture_kernels  # Late, since importing numba is slow.

    return mixture_kernels
