"""Importing torchaudio late, since it is slow to load and particular about its torch."""

from types import ModuleType

from adaptkit.errors import AdaptkitError


def load_torchaudio() -> ModuleType:
    """Import torchaudio, or explain why it does not import."""
    import torch

    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise AdaptkitError(
            f"torchaudio does not import beside torch {torch.__version__} ({error}).\n"
            "PyPI's torchaudio needs PyPI's CUDA build of torch, which also runs on a CPU. Install "
            "both from one index: pip install --force-reinstall torch torchaudio"
        ) from error
    return torchaudio
