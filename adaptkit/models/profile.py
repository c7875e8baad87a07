"""What adaptation has learnt about one speaker."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from safetensors import safe_open
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.files import atomic_file, safe_names
from adaptkit.models import storage
from adaptkit.models.acoustic import AcousticModel

_SUFFIX = ".safetensors"
_FACTS = ("speaker", "model", "method", "frames", "gain", "notes")
# A tensor of the state is stored without its zeros if it is large, and so many times as large.
_SMALL, _SPARSE = 1024, 4


@dataclass(frozen=True, eq=False)
class Profile:
    """A speaker's changes to a model, which itself stays as it is.

    Attributes:
        speaker: Whose they are.
        model: The fingerprint of the model that they belong to.
        method: The name of the method that made them.
        changes: For :meth:`AcousticModel.adapted`.
        state: Whatever the method needs to continue with more speech.
        frames: How many frames were used so far, by weight.
        gain: The log likelihood gained per frame on the latest speech.
        notes: What the method chose, and what it left out and why.
    """

    speaker: str
    model: str
    method: str
    changes: dict[str, Tensor] = field(default_factory=dict, repr=False)
    state: dict[str, Tensor] = field(default_factory=dict, repr=False)
    frames: float = 0.0
    gain: float = 0.0
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        facts = f"{self.frames:.0f} frames, log likelihood {self.gain:+.2f} a frame"
        return "; ".join([f"{self.speaker}: {facts}", *self.notes])

    def apply(self, model: AcousticModel) -> AcousticModel:
        """The adapted model. Any model but the profile's own is refused."""
        if model.fingerprint() != self.model:
            raise InputError(
                f"The profile of {self.speaker} was made for another model. Adapt this one anew."
            )
        return model.adapted(self.changes)

    def save(self, path: str | Path) -> None:
        """Write one safetensors file."""
        tensors = {f"changes/{name}": value for name, value in self.changes.items()}
        same, sparse = {}, {}
        for name, value in self.state.items():
            if twins := [key for key, change in self.changes.items() if _equal(value, change)]:
                same[name] = twins[0]
            elif _SPARSE * value.count_nonzero() + _SMALL < value.numel():
                sparse[name], flat = list(value.shape), value.flatten()
                places = tensors[f"places/{name}"] = flat.nonzero()[:, 0].int()
                tensors[f"state/{name}"] = flat[places]
            else:
                tensors[f"state/{name}"] = value
        header = {"format": "adaptkit-profile", "version": storage.VERSIONS["adaptkit-profile"]}
        header |= {name: getattr(self, name) for name in _FACTS} | {"sha256": _digest(tensors)}
        header |= {"same": same, "sparse": sparse}
        with atomic_file(path) as temporary:
            temporary.write_bytes(storage.serialize(tensors, {"adaptkit": json.dumps(header)}))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        if not (path := Path(path)).exists():
            raise InputError(f"{path} does not exist. Check the path.")
        with storage.rebuilding(path), safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["adaptkit"])
            storage.check_format(header, "adaptkit-profile", path)
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
            if _digest(tensors) != header["sha256"]:
                raise ValueError("its checksum has changed")
            facts = {name: header[name] for name in _FACTS}
            facts["notes"] = tuple(facts["notes"])
            changes, state = section(tensors, "changes"), section(tensors, "state")
            state |= {name: changes[twin] for name, twin in header.get("same", {}).items()}
            for name, shape in header.get("sparse", {}).items():
                values, state[name] = state[name], state[name].new_zeros(shape)
                state[name].view(-1)[tensors[f"places/{name}"]] = values
            return cls(**facts, changes=changes, state=state)


def section(tensors: Mapping[str, Tensor], name: str) -> dict[str, Tensor]:
    """The entries whose keys start with ``name/``, without that prefix."""
    prefix = f"{name}/"
    return {key[len(prefix) :]: value for key, value in tensors.items() if key.startswith(prefix)}


def _equal(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.cpu().equal(second.cpu())


def _digest(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + storage.raw_bytes(tensors[name]))
    return digest.hexdigest()


def save_profiles(profiles: Mapping[str, Profile], folder: str | Path) -> None:
    """Write ``SPEAKER.safetensors`` for each profile. Other speakers' files stay."""
    for name, path in profile_paths(profiles, Path(folder)).items():
        profiles[name].save(path)


def profile_paths(profiles: Mapping[str, Profile], folder: Path) -> dict[str, Path]:
    names = safe_names(profile.speaker for profile in profiles.values())
    return {key: folder / (names[profile.speaker] + _SUFFIX) for key, profile in profiles.items()}


def profile_files(path: Path) -> list[Path]:
    return [path] if path.is_file() else sorted(path.glob(f"[!.]*{_SUFFIX}"))


def load_profiles(path: str | Path) -> dict[str, Profile]:
    """Read a folder of profiles, or a single one, by speaker."""
    if not (files := profile_files(Path(path))):
        raise InputError(f"{path} holds no profiles. Make them with `adaptkit adapt`.")
    return {profile.speaker: profile for profile in map(Profile.load, files)}
