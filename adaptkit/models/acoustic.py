"""Everything that a trained recogniser knows."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from adaptkit.component import Module, shallow_copy
from adaptkit.devices import checked_device
from adaptkit.errors import InputError
from adaptkit.features import FeatureExtractor
from adaptkit.features.waveform import WaveformFrames
from adaptkit.hub import names_checkpoint
from adaptkit.language import Letters, Lexicon
from adaptkit.language.lexicons.usage import WordUsage
from adaptkit.language.units import Units
from adaptkit.models import storage
from adaptkit.models.ctc import CTCEmissions
from adaptkit.models.durations import Durations, GeometricDurations
from adaptkit.models.emissions import Emissions
from adaptkit.models.mixtures import GaussianMixture
from adaptkit.models.projection import Projection, SpeakerTransforms, affine
from adaptkit.models.ready_priors import attach_ready_prior
from adaptkit.models.statistics import GaussianStats

if TYPE_CHECKING:
    from adaptkit.models import DurationPrior, MixturePrior, SpeakerUnits, StateBigram


# Part of both file formats: the mixtures' name among a model's priors, and a profile's flag.
_CANONICAL = "canonical"


@dataclass(frozen=True)
class DecodingWeights:
    """How the other scores count against the emissions, whose weight is 1.

    Attributes:
        language: Multiplies the grammar's log probabilities. It is Kaldi's LMWT, and the inverse
            of its acoustic scale.
        insertion_penalty: Is subtracted for each word.
        duration: Multiplies the durations' log probabilities.
        posterior_scale: The acoustic scale for posteriors. It multiplies a whole path's score,
            since frames are not as independent as the model believes.
    """

    language: float = 10.0
    insertion_penalty: float = 10.0
    duration: float = 3.0
    posterior_scale: float = 0.08

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            positive = name != "insertion_penalty"
            if not isinstance(value, int | float) or not math.isfinite(value):
                raise InputError(f"The weight {name} must be a number, not {value!r}.")
            if positive and value < 0:
                raise InputError(f"The weight {name} cannot be negative, but is {value}.")

    def replace(self, **changes: float) -> Self:
        """The same weights but for those named."""
        return replace(self, **changes)


CTC_WEIGHTS = DecodingWeights(
    language=1.0, insertion_penalty=-1.7, duration=0.0, posterior_scale=1.0
)
"""For any checkpoint, whose scores are log posteriors."""


@dataclass
class _Prior(Generic[Module]):
    """A named part of a model's ``priors``, or ``None``. The ``key`` is its name in the files."""

    key: str

    def __get__(self, model: "AcousticModel | None", owner: type) -> Module | None:
        return cast(Any, self if model is None else dict(model.priors).get(self.key))


class AcousticModel(nn.Module):
    """A front end, units, a lexicon, emissions and durations, with their decoding weights.

    Args:
        front_end: From audio to features.
        units: The states.
        lexicon: The words.
        emissions: Scores all of ``units``' columns, which are the tied states, or pdfs.
        durations: Covers the speech columns; geometric by default. Silence is always geometric.
        weights: How to decode.
        projection: Transforms the features before they are scored, by LDA and MLLT.

    Attributes:
        priors: What training learnt about speakers, for adaptation to use. Read its parts by the
            next five names, which are ``None`` for a model that lacks them.
        duration_prior: How the states' durations vary between speakers.
        mixture_prior: How the Gaussians do.
        speaker_units: The training speakers' places in a network's speaker space.
        state_bigram: The rivals that a network was trained against by lattice-free MMI.
        training_transforms: The training speakers' fMLLR, during speaker-adaptive training.
        speaker_transform: The fMLLR (CMLLR) matrix ``(F, F + 1)``, set only by adaptation.
        usage: The probabilities of pronunciations and pauses, if training estimated them.
        grammar: ``english`` makes the general English language model the default grammar.
        overhang: The frames by which its words start early after a pause, and end late before
            one. Word and phone times are corrected for it.
    """

    speaker_transform: Tensor | None
    duration_prior: "_Prior[DurationPrior]" = _Prior("durations")
    mixture_prior: "_Prior[MixturePrior]" = _Prior("mixtures")
    speaker_units: "_Prior[SpeakerUnits]" = _Prior("speakers")
    state_bigram: "_Prior[StateBigram]" = _Prior("state_bigram")
    training_transforms: _Prior[SpeakerTransforms] = _Prior("training_speakers")

    def __init__(
        self,
        front_end: FeatureExtractor,
        units: Units,
        lexicon: Lexicon,
        emissions: Emissions,
        durations: Durations | None = None,
        weights: DecodingWeights | None = None,
        projection: Projection | None = None,
    ) -> None:
        super().__init__()
        speech = units.num_speech_columns
        self.front_end, self.units, self.lexicon = front_end, units, lexicon
        self.emissions, self.projection = emissions, projection
        self.durations = GeometricDurations(speech) if durations is None else durations
        self.silence_durations = GeometricDurations(units.num_columns - speech)
        self.weights = weights or DecodingWeights()
        self.priors = nn.ModuleDict()
        self.usage: WordUsage | None = None
        self.grammar: str | None = None
        self.overhang: tuple[int, int] = (0, 0)
        self.register_buffer("speaker_transform", None)
        if (emissions.num_states, self.durations.num_states) != (units.num_columns, speech):
            raise InputError(
                f"The units need emissions for {units.num_columns} states and durations for "
                f"{speech}, not {emissions.num_states} and {self.durations.num_states}."
            )
        self.to(self.device).eval()

    @property
    def device(self) -> torch.device:
        return self.front_end.device

    @property
    def mixture(self) -> GaussianMixture:
        """The emissions, for methods that need them to be Gaussian mixtures."""
        if GaussianStats not in self.emissions.gathers:
            raise InputError(
                f"This method needs Gaussian mixtures, and the model has "
                f"{type(self.emissions).__name__}. Use method=auto, which suits any model."
            )
        return cast(GaussianMixture, self.emissions)

    @property
    def canonical(self) -> GaussianMixture | None:
        """The mixtures that speaker-adaptive training (SAT) fitted to speech after fMLLR.

        Such a model's own emissions suit speech as it is, and serve for a first pass. They are
        Kaldi's ``final.alimdl``, and these are its ``final.mdl``. Other models have ``None``.
        """
        return cast(GaussianMixture | None, dict(self.priors).get(_CANONICAL))

    def set_canonical(self, mixture: GaussianMixture | None) -> None:
        """Give the model canonical mixtures, or take them away."""
        priors = {name: prior for name, prior in self.priors.items() if name != _CANONICAL}
        self.priors = nn.ModuleDict(priors if mixture is None else priors | {_CANONICAL: mixture})

    @property
    def to_canonical(self) -> dict[str, Tensor]:
        """The changes that make the :attr:`canonical` mixtures the emissions, if there are any.

        A transform that was fitted to those mixtures must go together with these changes.
        """
        return {} if self.canonical is None else {_CANONICAL: torch.ones(())}

    @property
    def feature_blocks(self) -> int:
        """How many equal groups the features fall into: the cepstra, and each order of deltas."""
        return self.front_end.deltas + 1

    def project(self, features: Tensor, lengths: Tensor) -> Tensor:
        """The front end's features ``(B, T, F)`` after the projection, if there is one."""
        return features if self.projection is None else self.projection(features, lengths)

    def observe(self, features: Tensor, lengths: Tensor) -> Tensor:
        """The front end's features as the emissions see them."""
        features, transform = self.project(features, lengths), self.speaker_transform
        return features if transform is None else affine(features, transform)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Score the front end's features, ``(B, T, F)`` to log emissions ``(B, T, P)``."""
        return self._corrected(self.emissions(self.observe(features, lengths), lengths))

    def score(self, features: Tensor, lengths: Tensor, wanted: np.ndarray) -> Tensor:
        """The same when only ``wanted (B, P)`` states will be read, which can be far quicker."""
        if type(self).forward is not AcousticModel.forward:
            return self(features, lengths)
        return self._corrected(
            self.emissions.score(self.observe(features, lengths), lengths, wanted)
        )

    def score_paths(self, features: Tensor, lengths: Tensor, columns: Tensor) -> Tensor:
        """``(B, T)``: the score of each frame's state in ``columns``. That of -1 means nothing."""
        columns = columns.clamp(min=0)
        if type(self).forward is not AcousticModel.forward:
            return self(features, lengths).gather(2, columns[..., None])[..., 0]
        cells = torch.arange(columns.numel(), device=columns.device), columns.flatten()
        scores = self.emissions.score_cells(self.observe(features, lengths), lengths, *cells)
        return scores.view(columns.shape) + self.log_jacobian()

    def _corrected(self, scores: Tensor) -> Tensor:
        if self.speaker_transform is None:
            return scores
        # A copy would double the memory. A module's own result could be one that it keeps.
        fresh = type(self.emissions) is GaussianMixture and not torch.is_grad_enabled()
        return scores.add_(self.log_jacobian()) if fresh else scores + self.log_jacobian()

    def log_jacobian(self) -> Tensor | float:
        """What the speaker's transform adds to the log likelihood of every frame."""
        transform = self.speaker_transform
        return 0.0 if transform is None else torch.linalg.slogdet(transform[:, :-1])[1]

    def log_durations(self, weight: float = 1.0) -> tuple[Tensor, Tensor]:
        """The search's ``(P, D)`` table and ``(P,)`` tails for all columns, times ``weight``."""
        (table, tails), (leave, stay) = self.durations(), self.silence_durations()
        silence = leave + stay[:, None] * torch.arange(table.shape[1], device=table.device)
        table, tails = torch.cat([table, silence]), torch.cat([tails, stay])
        # What is forbidden stays forbidden, even at weight 0.
        return (
            (weight * table).masked_fill(table == -torch.inf, -torch.inf),
            (weight * tails).masked_fill(tails == -torch.inf, -torch.inf),
        )

    def quicker(self) -> Self:
        """This model with its emissions' :meth:`Emissions.quicker`."""
        if (quicker := self.emissions.quicker()) is self.emissions:
            return self
        model = shallow_copy(self)
        model.emissions = quicker
        return model

    def adapted(self, changes: Mapping[str, Tensor]) -> Self:
        """A model that shares everything with this one but ``changes``, which keep gradients.

        Args:
            changes: Tensors by their ``state_dict`` name, such as ``emissions.means``. With
                :attr:`to_canonical` among them, the others apply to the canonical mixtures.
        """
        model = shallow_copy(self)
        tensors = {name: value for name, value in changes.items() if name != _CANONICAL}
        if self.canonical is not None and _CANONICAL in changes:
            model.emissions = self.canonical
        # Once the emissions have changed, the canonical ones no longer go with them.
        if _CANONICAL in changes or any(name.startswith("emissions.") for name in tensors):
            model.set_canonical(None)
        for name, value in tensors.items():
            *path, leaf = name.split(".")
            owner: nn.Module = model
            for step in path:
                owner._modules[step] = owner = shallow_copy(owner.get_submodule(step))
            slots: dict = owner._parameters if leaf in owner._parameters else owner._buffers
            if leaf not in slots or (slots[leaf] is not None and slots[leaf].shape != value.shape):
                raise InputError(f"The model has no {name} of shape {tuple(value.shape)}.")
            slots[leaf] = value.to(self.front_end.shift if slots[leaf] is None else slots[leaf])
        return model

    def for_descent(self, repeats: bool = False) -> Self:
        """This model as it is best for taking gradients of its :meth:`adapted` copies."""
        model = shallow_copy(self)
        model.emissions = self.emissions.for_descent(repeats)
        return model

    def fingerprint(self) -> str:
        """A digest of the tensors and units, by which a profile knows its model."""
        digest = hashlib.sha256(json.dumps(self.units.to_dict(), sort_keys=True).encode())
        for name, tensor in sorted(self.state_dict().items()):
            digest.update(name.encode() + storage.raw_bytes(tensor))
        return digest.hexdigest()[:32]

    def save(self, folder: str | Path) -> None:
        """Write ``model.json`` and ``model.safetensors``, replacing any model there at once."""
        parts = {name: getattr(self, name) for name in _PARTS}
        description = {
            "units": self.units.to_dict(),
            "lexicon": storage.describe_lexicon(self.lexicon),
            "alphabet": getattr(self.lexicon, "alphabet", None),
            "usage": self.usage and vars(self.usage),
            "grammar": self.grammar,
            "overhang": self.overhang,
            "weights": asdict(self.weights),
            "priors": {name: storage.describe(prior) for name, prior in self.priors.items()},
            **{name: storage.describe(part) for name, part in parts.items()},
        }
        storage.write_model(Path(folder), description, self.state_dict())

    @classmethod
    def load(
        cls,
        folder: str | Path,
        device: torch.device | str = "cpu",
        allow: Iterable[str | type] = (),
        *,
        language: str | None = None,
        precision: str = "float32",
    ) -> Self:
        """Read a model.

        Args:
            folder: Written by :meth:`save`. ``english`` is the ready model, unless a folder has
                that name. Or a Transformers CTC checkpoint: its folder, or its name on the
                Hugging Face Hub as ``OWNER/NAME`` or ``OWNER/NAME@REVISION``.
            device: Where to put it.
            allow: Your own classes that the model may use, or their dotted names, or the names
                of their modules. Nothing else that the file names is imported.
            language: Chooses among a checkpoint's adapters, as ``fra`` does for MMS.
            precision: ``fast`` runs a checkpoint in ``bfloat16`` or ``int8``, whichever suits.
        """
        folder, device = storage.model_folder(folder), checked_device(device)
        if not (folder / storage.DESCRIPTION).is_file() and names_checkpoint(folder):
            model = cls._of_checkpoint(CTCEmissions(str(folder), language))
            attach_ready_prior(cast(CTCEmissions, model.emissions), model.priors)
        elif language is not None:
            raise InputError(f"language= is for a checkpoint with adapters, and {folder} is none.")
        else:
            model = cls._read(folder, list(allow))
        model.to(device).eval().emissions.set_precision(precision)
        return model

    @classmethod
    def _of_checkpoint(cls, emissions: CTCEmissions) -> Self:
        front_end = WaveformFrames(emissions.sample_rate, emissions.hop / emissions.sample_rate)
        units, tokens = emissions.units, emissions.units.lengths
        if emissions.spells:
            return cls(front_end, units, Letters(tokens), emissions, weights=CTC_WEIGHTS)
        # Until it is given a lexicon, each phone is a word, and the best path is the greedy one.
        phones = Lexicon({token: [[token]] for token in tokens})
        return cls(front_end, units, phones, emissions, weights=CTC_WEIGHTS)

    @classmethod
    def _read(cls, folder: Path, allowed: list[str | type]) -> Self:
        description, tensors = storage.read_model(folder)
        with storage.rebuilding(folder):
            model = cls(
                units=Units(**description["units"]),
                lexicon=storage.build_lexicon(description["lexicon"], description.get("alphabet")),
                weights=DecodingWeights(**description["weights"]),
                **{name: storage.build(description[name], allowed) for name in _PARTS},
            )
            for name, prior in description["priors"].items():
                model.priors[name] = storage.build(prior, allowed)
            if usage := description.get("usage"):
                model.usage = WordUsage(**usage)
            model.grammar = description.get("grammar")
            model.overhang = tuple(description.get("overhang", (0, 0)))
            model.speaker_transform = tensors.get("speaker_transform")
            model.load_state_dict(tensors, assign=True)
        return model


_PARTS = ("front_end", "projection", "emissions", "durations")
