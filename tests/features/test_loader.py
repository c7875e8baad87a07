import pytest
import torch

from adaptkit.data import AudioArray, Utterance
from adaptkit.features import FeatureLoader, FrontEnd
from adaptkit.features import loader as loader_module


class CountedAudio(AudioArray):
    reads = 0

    def read(self):
        self.reads += 1
        return super().read()


@pytest.fixture
def utterances(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAPTKIT_CACHE", str(tmp_path / "cache"))
    sizes = [4000, 100, 40000, 3300, 8000, 1600, 7000, 3200]
    return [Utterance(str(n), CountedAudio(torch.randn(n), 16000), "ann") for n in sizes]


def reads(utterances):
    return sum(utterance.audio.reads for utterance in utterances)


def flat(loader):
    return torch.cat([batch.features.flatten() for batch in loader])


def test_batches_hold_every_utterance_once_within_the_budget(utterances):
    front_end = FrontEnd()
    loader = FeatureLoader(front_end, utterances, max_frames=100)
    front_end.fit(loader.static_batches())
    assert [batch.sizes for batch in loader] == [(1, 10, 20, 20), (25, 43), (50,), (250,)]
    for batch in loader:
        assert batch.lengths.tolist() == list(batch.sizes)
        for utterance, row, size in zip(batch.utterances, batch.features, batch.sizes, strict=True):
            alone = front_end(utterance.load(16000)[None])[0][0]
            torch.testing.assert_close(row[:size], alone, atol=1e-4, rtol=0)


def test_shuffling_is_seeded(utterances):
    loader = FeatureLoader(FrontEnd(), utterances, max_frames=1)
    first, again, other = ([batch.sizes for batch in loader.shuffled(s)] for s in (1, 1, 2))
    assert first == again != other
    assert sorted(first) == [batch.sizes for batch in loader]


def test_the_cache_is_keyed_by_the_static_settings(utterances):
    first = flat(FeatureLoader(FrontEnd(), utterances))
    assert torch.equal(flat(FeatureLoader(FrontEnd(), utterances)), first)
    flat(FeatureLoader(FrontEnd(deltas=1), utterances))
    assert reads(utterances) == 8
    flat(FeatureLoader(FrontEnd(floor_db=30), utterances))
    assert reads(utterances) == 16


def test_damaged_entries_are_computed_again(utterances, tmp_path, caplog):
    expected = flat(FeatureLoader(FrontEnd(), utterances))
    entries = [path for path in tmp_path.rglob("*") if path.is_file()]
    entries[0].write_bytes(b"")
    entries[1].write_bytes(entries[1].read_bytes()[:-52])
    entries[2].write_bytes(bytes(entries[2].stat().st_size))
    for _ in range(2):
        assert torch.equal(flat(FeatureLoader(FrontEnd(), utterances)), expected)
    assert (reads(utterances), caplog.text.count("are damaged")) == (11, 3)


def test_an_unwritable_cache_warns_once(utterances, tmp_path, caplog):
    (tmp_path / "cache").touch()
    assert flat(FeatureLoader(FrontEnd(), utterances)).isfinite().all()
    assert caplog.text.count("not being cached") == 1


@pytest.mark.parametrize(("memory", "passes"), [(1 << 20, 1), (1000, 3)])
def test_only_a_small_corpus_stays_in_memory(utterances, tmp_path, monkeypatch, memory, passes):
    monkeypatch.setattr(loader_module, "_MEMORY_BYTES", memory)
    loader = FeatureLoader(FrontEnd(), utterances, cache=False)
    loader.front_end.fit(loader.static_batches())
    assert torch.equal(flat(loader), flat(loader))
    assert reads(utterances) == 8 * passes
    assert not list(tmp_path.iterdir())


def test_kept_batches_follow_a_later_fit(utterances):
    front_end = FrontEnd()
    loader = FeatureLoader(front_end, utterances)
    unfitted = flat(loader)
    front_end.fit(loader.static_batches())
    assert torch.equal(flat(loader), flat(FeatureLoader(front_end, utterances)))
    assert not torch.equal(flat(loader), unfitted)


def test_batches_go_to_the_device_and_can_be_trained_on(utterances):
    with torch.inference_mode():
        batch = FeatureLoader(FrontEnd(), utterances, device="meta")[0]
    assert batch.features.is_meta and batch.lengths.is_meta
    assert not batch.features.is_inference()
