import numpy as np
import pytest
import soundfile


@pytest.fixture
def folder(tmp_path):
    """A folder with two seconds of audio in each of anna/a.wav and boris/b.wav."""
    for name in ("anna/a.wav", "boris/b.wav"):
        (tmp_path / name).parent.mkdir()
        soundfile.write(tmp_path / name, 0.3 * np.sin(np.arange(16000) / 3), 8000)
    return tmp_path
