"""A pretrained CTC network as emissions."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from adaptkit.component import shallow_copy
from adaptkit.data.formats.entries import some
from adaptkit.devices import cpu_has_bfloat16
from adaptkit.errors import InputError
from adaptkit.features.hub_encoder import Hearing, in_windows
from adaptkit.features.waveform import waveform_of
from adaptkit.hub import Checkpoint, digest_of
from adaptkit.language import Units
from adaptkit.models.adapters import Adapter, SharedAdapters, changed
from adaptkit.models.emissions import Emissions, Pace
from adaptkit.models.precision import has_fast_precision, in_precision
from adaptkit.models.rehearsal import Memory, Rehearsed

# What a path pays for ending a word where the network gave no delimiter.
MISSING_DELIMITER = 8.0
# What it pays for each frame of a letter of a word that the language model lacks, and how many
# times that letter's log posterior counts. So a word is spelt freely where the network is sure.
UNKNOWN_LETTER, UNKNOWN_DOUBT = 2.2, 5.5
# Its convolutions need so many frames' worth of samples. Past its last frame, all is blank.
_LEAST_FRAMES, _IMPOSSIBLE = 4, -30.0


class CTCEmissions(Emissions):
    """The log posteriors of a Transformers checkpoint, over :class:`WaveformFrames`.

    The network is frozen, and no part of the ``state_dict``, which holds its digest instead.

    Args:
        checkpoint: ``OWNER/NAME``, with ``@REVISION`` if wanted, or a folder.
        language: For a checkpoint with an adapter for each, as MMS has.
        shared: The adapters that training learnt. They do nothing until there is a ``position``.

    Attributes:
        network: The library's own module.
        units: The tokenizer's tokens, with CTC's topology.
        spells: Whether those are letters, or else phones.
        adapter: A speaker's own changes, to the linear layers outside attention.
        position: A speaker's place among the ``shared`` adapters.
    """

    pace = Pace(least_step=1.0, most_step=1.2, unsettled=0.1, context=0.3, pause=1.0)
    position: Tensor | None
    shared: SharedAdapters | None
    _columns: Tensor

    def __init__(
        self, checkpoint: str, language: str | None = None, shared: SharedAdapters | None = None
    ) -> None:
        found = _ctc_checkpoint(checkpoint)
        languages = [k for k, v in found.settings("vocab.json").items() if isinstance(v, dict)]
        tokenizing = found.settings("tokenizer_config.json")
        if language is not None and language not in languages:
            cure = f"Choose from {some(sorted(languages), 30)}" if languages else "Leave it out"
            raise InputError(f"{found.name} has no adapter for language={language}. {cure}.")
        language = language or (tokenizing.get("target_lang") if languages else None)
        adapter = found.adapter(language) if language else []
        chosen = {"target_lang": language} if adapter else {}
        spells = "Phoneme" not in str(tokenizing.get("tokenizer_class"))
        network = found.network("AutoModelForCTC", ignore_mismatched_sizes=bool(adapter), **chosen)
        options = ({"target_lang": language} if language else {}) | (
            {} if spells else {"do_phonemize": False}
        )
        tokenizer = found.load("AutoTokenizer", **options)
        units, columns = _units(found, tokenizer, network.config.vocab_size, spells)
        hear = Hearing(found)

        super().__init__(units.num_columns, 0)
        self.arguments.update(checkpoint=str(found), language=language)
        self.checkpoint, self._files = found, [*found.weights, *adapter]
        self.network, self.units, self.spells, self._hear = network, units, spells, hear
        self._tokenizer, self._precision = tokenizer, "float32"
        self._quicker: dict[torch.device | str, nn.Module] = {}  # Speakers' copies share it.
        self.register_buffer("_columns", torch.tensor(columns), persistent=False)
        self.register_buffer("position", None)
        self.adapter = Adapter(_layers(network), False)
        self._memory: Memory | None = None
        self.share(shared)
        self.sample_rate, self.hop = hear.sample_rate, hear.hop(network.config, self._logits)
        self.num_features = 2 * self.hop + 1
        self.register_state_dict_post_hook(_without_network)
        self.register_load_state_dict_post_hook(_forgive_network)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        sizes = [features.shape[1]] * len(features) if lengths is None else lengths.tolist()
        heard = (
            in_windows(self._logits, waveform_of(features[row, :size]), self.sample_rate, self.hop)
            for row, size in enumerate(sizes)
        )
        return self._scores(heard, sizes, features)

    def with_layers(self, features: Tensor, depths: Sequence[float]) -> tuple[Tensor, Tensor]:
        output = self._output(waveform_of(features), output_hidden_states=True)
        scores = self._scores([output.logits[0].float()], [len(features)], features[None])
        layers = (output.hidden_states[round(n * (len(output.hidden_states) - 1))] for n in depths)
        return scores[0], torch.cat([layer[0] for layer in layers], 1).float()

    def _scores(self, heard: Iterable[Tensor], sizes: Sequence[int], features: Tensor) -> Tensor:
        """From each item's logits."""
        blanks = features.new_full((features.shape[1], self.num_states), _IMPOSSIBLE)
        blanks[:, self.units.ctc.blank] = 0
        rows = []
        for logits, size in zip(heard, sizes, strict=True):
            # It may give a frame more than the grid has, which then counts towards the last.
            frames = torch.arange(len(logits), device=logits.device).clamp(max=size - 1)
            cells = (frames[:, None] * self.num_states + self._columns).flatten()
            own = logits.log_softmax(1).flatten()
            rows.append(blanks.flatten().scatter_reduce(0, cells, own, "amax", include_self=False))
        scores = torch.stack(rows).view(-1, *blanks.shape)
        # Where the network can learn a delimiter, a missing one is not forgiven.
        missing = math.inf if scores.requires_grad else MISSING_DELIMITER
        return with_derived_columns(scores, self.units, missing)

    def _logits(self, waveform: Tensor) -> Tensor:
        if self._memory is None or torch.is_grad_enabled():
            return self._run(waveform)
        speaker = self.position, *self.adapter.buffers()
        return self._memory.recall(partial(self._run, waveform), waveform, *speaker)

    def _run(self, waveform: Tensor) -> Tensor:
        return self._output(waveform).logits[0].float()

    def _output(self, waveform: Tensor, **options: bool) -> Any:
        least = _LEAST_FRAMES * getattr(self, "hop", 0)
        waveform = functional.pad(waveform, (0, max(least - len(waveform), 0)))
        network = self.adapter(self.network, self.shared, self.position)
        return network(**self._hear(waveform, next(network.parameters())), **options)

    def share(self, shared: SharedAdapters | None) -> None:
        """Take these adapters in place of any that it has."""
        self.arguments = self.arguments | {"shared": shared}
        self.shared = shared

    def adaptable(self) -> dict[str, list[str]]:
        return {"adapter": ["adapter"], "shared": [] if self.shared is None else ["position"]}

    @property
    def is_tuned(self) -> bool:
        return any(t is not None and bool(t.any()) for t in (self.position, self.adapter.up))

    @property
    def average(self) -> Tensor:
        """The position of the average training speaker."""
        return cast(SharedAdapters, self.shared).average

    def for_descent(self, repeats: bool = False) -> Self:
        """In bfloat16 where that is quicker."""
        if any("quantized" in type(layer).__module__ for layer in self.network.modules()):
            raise InputError("A network in int8 has no gradients. Adapt it without precision=.")
        if self._memory is not None:
            return self
        twin, device = shallow_copy(self), self._columns.device
        gpu = device.type == "cuda"
        if torch.cuda.is_bf16_supported(including_emulation=False) if gpu else cpu_has_bfloat16():
            if device not in self._quicker:
                self._quicker[device] = _halved(self.network)
            twin.network = self._quicker[device]
        if repeats:
            twin.network, twin._memory = _rehearsed(twin.network), Memory()
        return twin

    def language_model(self) -> Path | None:
        return self.checkpoint.language_model

    def set_precision(self, precision: str) -> None:
        if precision != "float32":
            self.network, self._precision = in_precision(self.network, precision), precision

    def quicker(self) -> Self:
        if self._precision != "float32" or not self._columns.is_cpu or not has_fast_precision():
            return self
        if "fast" not in self._quicker:
            self._quicker["fast"] = in_precision(self.network, "fast")
        twin = shallow_copy(self)
        twin.network = self._quicker["fast"]
        return twin

    @torch.no_grad()
    def export(self, folder: str | Path) -> None:
        if self._precision != "float32":
            raise InputError("Load the checkpoint in float32 to export it.")
        changes = self.adapter.changes(self.shared, self.position)
        network = changed(self.network, changes, merge=True)
        self.checkpoint.write(Path(folder), network, self._tokenizer, self._hear.extractor)

    def train(self, mode: bool = True) -> Self:
        """The network stays in evaluation mode."""
        self.training = mode
        return self

    @cached_property
    def _digest(self) -> Tensor:
        return torch.tensor(list(digest_of(self._files)), dtype=torch.uint8)

    def get_extra_state(self) -> Tensor:
        return self._digest

    def set_extra_state(self, state: Tensor) -> None:
        if not torch.equal(state.cpu(), self._digest):
            raise InputError(
                f"The weights of {self.checkpoint} are not those that it was saved with."
            )


def with_derived_columns(
    scores: Tensor, units: Units, missing_delimiter: float = MISSING_DELIMITER
) -> Tensor:
    """Fill in all of ``(..., P)`` from the columns of the tokens, the blank and the delimiter."""
    ctc = units.ctc
    blank, best = scores[..., ctc.blank], scores[..., : ctc.blank].amax(-1)
    derived = [best, UNKNOWN_DOUBT * best - UNKNOWN_LETTER, blank]
    if ctc.delimiter is not None:
        derived.append(scores[..., ctc.delimiter].maximum(blank - missing_delimiter))
    return torch.cat([scores[..., : ctc.blank + 1], torch.stack(derived, -1)], -1)


def _layers(network: nn.Module) -> dict[str, list[int]]:
    """Attention may read its weights directly, and its layers add little to what the rest learn."""
    return {
        name: [layer.out_features, layer.in_features]
        for name, layer in network.named_modules()
        if type(layer) is nn.Linear and "attention" not in name and "attn" not in name
    }


def _halved(network: Any) -> nn.Module:
    halved: Any = in_precision(network, "bfloat16")
    if halved.device.type == "cpu":  # There the fused kernel's gradient is slow in bfloat16.
        halved.set_attn_implementation("eager")
    return halved


def _rehearsed(network: Any) -> nn.Module:
    """w2v-BERT hears filter banks, and has no convolutions to spare."""
    if not hasattr(network.base_model, "feature_extractor"):
        return network
    twin, base = shallow_copy(network), shallow_copy(network.base_model)
    base.feature_extractor = Rehearsed(base.feature_extractor)
    setattr(twin, network.base_model_prefix, base)
    return twin


def _ctc_checkpoint(name: str) -> Checkpoint:
    found = Checkpoint.find(name)
    if (kind := found.config.get("model_type")) == "whisper":
        raise InputError(
            f"{found.name} is Whisper, which has no frames to search. Give model= a CTC "
            "checkpoint, such as facebook/wav2vec2-base-960h, or give Whisper as front_end=."
        )
    if not found.is_for_ctc():
        raise InputError(f"{found.name} is a model of type {kind}, which is not a CTC recogniser.")
    return found


def _units(found: Checkpoint, tokenizer: Any, size: int, spells: bool) -> tuple[Units, list[int]]:
    """With the column of each of the network's outputs."""
    tokens = [
        token or tokenizer.unk_token for token in tokenizer.convert_ids_to_tokens(range(size))
    ]
    blank, delimiter = tokenizer.pad_token, getattr(tokenizer, "word_delimiter_token", None)
    if blank not in tokens or any(len(token) > 1 and token[0] == "▁" for token in tokens):
        raise InputError(
            f"The vocabulary of {found.name} is not one of letters or phones with a blank."
        )
    between = {delimiter, " "}.intersection(tokens)
    lower = getattr(tokenizer, "do_lower_case", False)
    names = {t: t.lower() if lower else t for t in tokens if t != blank and t not in between}
    units = Units(
        dict.fromkeys(names.values(), 1), (1, 1) if between and spells else (1,), topology="ctc"
    )
    columns = {token: units.columns([name])[0] for token, name in names.items()}
    columns |= dict.fromkeys(between, units.ctc.delimiter or units.ctc.blank)
    return units, [columns.get(token, units.ctc.blank) for token in tokens]


def _without_network(module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name in [name for name in state if name.startswith(f"{prefix}network.")]:
        del state[name]


def _forgive_network(module: nn.Module, keys: Any) -> None:
    keys.missing_keys[:] = [name for name in keys.missing_keys if "network." not in name]
