"""``adaptkit export``."""

from pathlib import Path

from adaptkit.cli.console import show
from adaptkit.cli.loading import ModelSettings, one_profile


def export(
    model: Path, profiles: Path, speaker: str | None, out: Path, language: str | None
) -> dict[str, float]:
    name, profile = one_profile(profiles, speaker, may_be_new=False)
    assert profile is not None
    profile.apply(ModelSettings(model, device="cpu", language=language).open()).emissions.export(
        out
    )
    show(f"Saved the checkpoint of {name} in {out}.")
    return {}
