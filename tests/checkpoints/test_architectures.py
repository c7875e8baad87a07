"""Each kind of checkpoint gives the library's own posteriors and greedy words."""

import json
import shutil

import pytest
import safetensors.torch
import torch
import transformers as tf

from adaptkit import AcousticModel, InputError, Recognizer, Utterance
from adaptkit.data import AudioArray
from adaptkit.features import EncoderFrontEnd, hub_encoder
from adaptkit.language import Grammar, Lexicon
from adaptkit.models.precision import has_fast_precision
from tests.checkpoints import tiny


@pytest.mark.parametrize(
    ("kind", "hop"),
    [("wav2vec2", 0.02), ("xls-r", 0.02), ("hubert", 0.02), ("wavlm", 0.02), ("w2v-bert", 0.04)],
)
def test_posteriors_and_words_are_the_librarys_in_any_batch(tmp_path, digits, kind, hop):
    # Fine-tuning guides put the blank last, and the library's own models put it first.
    tokens = tiny.LETTERS[::-1] if kind == "xls-r" else tiny.LETTERS
    model = AcousticModel.load(tiny.save(tmp_path, kind, tokens))
    assert model.front_end.hop_seconds == hop
    recognizer, speech = Recognizer(model, vad=False), digits.test[:3]
    (batch,), found = recognizer.batches(speech), recognizer.recognize(speech)
    for utterance, ours in zip(batch.utterances, model(batch.features, batch.lengths), strict=True):
        theirs, words = tiny.by_the_library(tmp_path, utterance)
        assert found[utterance.id].words == words and len(words) > 1
        frames, letter = len(theirs) - 2, model.lexicon["e"][0]
        columns = [model.units.ctc.blank, *model.units.columns(letter)]
        expected = theirs[:frames, [tokens.index("<pad>"), tokens.index("E")]]
        torch.testing.assert_close(ours[:frames, columns], expected, atol=1e-4, rtol=0)


def test_mms_takes_each_languages_adapter_and_letters(tmp_path, digits):
    tiny.save(tmp_path, "xls-r", adapter_attn_dim=4)
    vocabularies = {"eng": tiny.LETTERS, "ell": [*tiny.LETTERS[:5], *"αβγδε"]}
    numbered = {k: {token: n for n, token in enumerate(v)} for k, v in vocabularies.items()}
    (tmp_path / "vocab.json").write_text(json.dumps(numbered))
    tf.Wav2Vec2CTCTokenizer(str(tmp_path / "vocab.json"), target_lang="eng").save_pretrained(
        tmp_path
    )
    weights = safetensors.torch.load_file(tmp_path / "model.safetensors")
    for language, tokens in vocabularies.items():
        adapter = {
            k: v + torch.randn_like(v) / 10 for k, v in weights.items() if "adapter_layer" in k
        }
        adapter |= {k: v[-len(tokens) :].flip(0) for k, v in weights.items() if "lm_head" in k}
        safetensors.torch.save_file(adapter, tmp_path / f"adapter.{language}.safetensors")
    for language in (None, "ell"):
        model = AcousticModel.load(tmp_path, language=language)
        (found,) = Recognizer(model, vad=False).recognize(digits.test[:1]).values()
        expected = tiny.by_the_library(tmp_path, digits.test[0], target_lang=language or "eng")[1]
        assert found.words == expected != ()
    assert model.lexicon["Γάδε"] == (tuple("γαδε"),)
    with pytest.raises(InputError, match=r"no adapter for language=fra\. Choose from ell, eng"):
        AcousticModel.load(tmp_path, language="fra")


def test_phones_are_words_until_there_is_a_lexicon(tmp_path, digits):
    def tokenizer(path):
        return tf.Wav2Vec2PhonemeCTCTokenizer(path, do_phonemize=False)

    tokens = [*tiny.LETTERS[:4], "t", "uː", "w", "ʌ", "n"]
    model = AcousticModel.load(tiny.save(tmp_path, tokens=tokens, tokenizer=tokenizer))
    (found,) = Recognizer(model, vad=False).recognize(speech := digits.test[:1]).values()
    assert found.words == tiny.by_the_library(tmp_path, speech[0])[1]
    model.lexicon = Lexicon({"two": [["t", "uː"]], "one": [["w", "ʌ", "n"]]})
    (found,) = (
        Recognizer(model, Grammar.sequence(["one", "two"]), vad=False).recognize(speech).values()
    )
    assert [phone.label for phone in found.unit_intervals] == ["w", "ʌ", "n", "t", "uː"]


@pytest.mark.parametrize("precision", ["bfloat16", "int8", "fast"])
@pytest.mark.parametrize("kind", ["wavlm", "w2v-bert"])
def test_a_lower_precision_stays_close(tmp_path, digits, kind, precision):
    folder = tiny.save(tmp_path, kind)
    exact, rough = (AcousticModel.load(folder, precision=p) for p in ("float32", precision))
    features = exact.front_end(digits.test[0].load(exact.front_end.sample_rate)[None])
    assert 0 < (exact(*features).exp() - rough(*features).exp()).abs().mean() < 0.01


def test_in_int8_one_large_frame_does_not_blur_the_others(checkpoint):
    exact, rough = (
        AcousticModel.load(checkpoint, precision=p).emissions.network.base_model.encoder.layers[0]
        for p in ("float32", "int8")
    )
    frames = torch.randn(9, exact.attention.embed_dim, generator=torch.Generator().manual_seed(0))
    frames[0] *= 1000
    wanted, found = (layer.attention.v_proj(frames)[1:] for layer in (exact, rough))
    assert (wanted - found).norm() < 0.05 * wanted.norm()


@pytest.mark.skipif(not has_fast_precision(), reason="this CPU has no quicker numbers")
def test_a_draft_is_the_fast_precision_and_leaves_the_model_exact(checkpoint, digits):
    model, fast = (AcousticModel.load(checkpoint, precision=p) for p in ("float32", "fast"))
    features = model.front_end(digits.test[0].load(16000)[None])
    exact = model(*features)
    assert torch.equal(model.quicker()(*features), fast(*features)) and fast.quicker() is fast
    assert torch.equal(model(*features), exact) and not torch.equal(fast(*features), exact)


@pytest.mark.parametrize("samples", [1, 319, 321, 1000])
def test_the_shortest_sounds_are_heard(checkpoint, samples):
    utterance = Utterance("a", AudioArray(torch.randn(samples), 16000), "s")
    assert Recognizer(AcousticModel.load(checkpoint)).recognize([utterance])["a"].found


def test_windows_of_a_long_sound_join_on_the_grid():
    def run(samples):
        return samples.unfold(0, 25, 20)[:, 0]

    for size in (70_003, 72_000, 72_004, 72_021):
        samples = torch.arange(size)
        assert torch.equal(hub_encoder.in_windows(run, samples, 1000, 20), run(samples))


def test_a_saved_model_refers_to_the_weights_and_knows_them(checkpoint, tmp_path, digits):
    model = AcousticModel.load(shutil.copytree(checkpoint, tmp_path / "weights"))
    model.save(tmp_path / "model")
    again = AcousticModel.load(tmp_path / "model")
    assert (
        again.fingerprint() == model.fingerprint() == AcousticModel.load(checkpoint).fingerprint()
    )
    assert not [name for name in model.state_dict() if "network" in name]
    (first,), (second,) = (Recognizer(m).align(digits.test[:1]).values() for m in (model, again))
    assert first.spans == second.spans
    tiny.save(tmp_path / "weights", hidden_size=8)
    with pytest.raises(InputError, match="not those that it was saved with"):
        AcousticModel.load(tmp_path / "model")


@pytest.mark.parametrize("kind", ["wav2vec2", "w2v-bert"])
def test_an_encoder_gives_the_librarys_hidden_states(tmp_path, kind):
    front_end = EncoderFrontEnd(str(tiny.save(tmp_path, kind, add_adapter=False)))
    samples = torch.randn(16000)
    extractor = tf.AutoFeatureExtractor.from_pretrained(tmp_path)
    inputs = extractor(samples.numpy(), sampling_rate=16000, return_tensors="pt")
    states = tf.AutoModel.from_pretrained(tmp_path)(
        **inputs, output_hidden_states=True
    ).hidden_states
    assert (front_end.arguments["layer"], front_end.hop_seconds) == (1, 0.02)
    torch.testing.assert_close(front_end.static(samples[None])[0][0, :49, :-1], states[1][0])


def test_whispers_encoder_is_not_padded(tmp_path):
    front_end = EncoderFrontEnd(str(tiny.save_whisper(tmp_path)), layer=2)
    samples = torch.randn(30 * 16000)
    inputs = tf.WhisperFeatureExtractor()(samples.numpy(), sampling_rate=16000, return_tensors="pt")
    expected = tf.AutoModel.from_pretrained(tmp_path).encoder(**inputs).last_hidden_state[0]
    torch.testing.assert_close(front_end.extract(samples), expected)
    assert [len(front_end.extract(torch.randn(s * 16000))) for s in (2, 40)] == [100, 2000]
