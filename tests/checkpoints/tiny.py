"""Tiny checkpoints with random weights, saved by the library itself."""

import json

import torch
import transformers as tf

LETTERS = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ETAONIHSRDLUWCFGVXZ'"]
SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 32,
}
CONVOLUTIONS = {
    "conv_dim": [8] * 7,
    "num_conv_pos_embeddings": 4,
    "num_conv_pos_embedding_groups": 2,
}
STABLE = {"feat_extract_norm": "layer", "do_stable_layer_norm": True}
# Each one's class, its config, its feature extractor's settings and its tokenizer's.
KINDS = {
    "wav2vec2": ("Wav2Vec2", CONVOLUTIONS, {}, {}),
    "xls-r": (
        "Wav2Vec2",
        CONVOLUTIONS | STABLE,
        {"return_attention_mask": True},
        {"do_lower_case": True},
    ),
    "hubert": ("Hubert", CONVOLUTIONS, {"do_normalize": False}, {}),
    "wavlm": (
        "WavLM",
        CONVOLUTIONS | {"conv_stride": [5, 2, 2, 2, 2, 2, 1]},
        {"sampling_rate": 8000},
        {},
    ),
    "w2v-bert": ("Wav2Vec2Bert", {"add_adapter": True, "output_hidden_size": 16}, None, {}),
}


def save(folder, kind="wav2vec2", tokens=LETTERS, tokenizer=None, **config):
    name, settings, hearing, spelling = KINDS[kind]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "vocab.json").write_text(json.dumps({token: n for n, token in enumerate(tokens)}))
    tokenizer = tokenizer or (lambda path: tf.Wav2Vec2CTCTokenizer(path, **spelling))
    tokenizer = tokenizer(str(folder / "vocab.json"))
    tokenizer.save_pretrained(folder)
    extractor = (
        tf.SeamlessM4TFeatureExtractor()
        if hearing is None
        else tf.Wav2Vec2FeatureExtractor(**hearing)
    )
    extractor.save_pretrained(folder)
    settings = SIZES | settings | config | {"pad_token_id": tokenizer.pad_token_id}
    torch.manual_seed(0)
    network = getattr(tf, f"{name}ForCTC")(
        getattr(tf, f"{name}Config")(vocab_size=len(tokens), **settings)
    ).eval()  # In training it would draw masks from numpy, which is not seeded.
    with torch.no_grad():  # Sharp enough that no two tokens tie, and with pauses between words.
        network.lm_head.weight *= (
            3
            / network(
                **extractor(
                    torch.randn(8000).numpy(),
                    sampling_rate=extractor.sampling_rate,
                    return_tensors="pt",
                )
            ).logits.std()
        )
        network.lm_head.bias[
            [n for n, t in enumerate(tokens) if t in ("|", tokenizer.pad_token)]
        ] = 3
    network.save_pretrained(folder)
    return folder


def save_whisper(folder):
    sizes = {
        f"{side}_{key}": size
        for side in ("encoder", "decoder")
        for key, size in {"layers": 2, "attention_heads": 2, "ffn_dim": 32}.items()
    }
    tokens = dict.fromkeys(
        ["pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"], 1
    )
    # With the usual small weights, the position embeddings would drown the sound.
    config = tf.WhisperConfig(
        vocab_size=8, d_model=16, init_std=0.3, begin_suppress_tokens=None, **sizes, **tokens
    )
    tf.WhisperForConditionalGeneration(config).save_pretrained(folder)
    tf.WhisperFeatureExtractor().save_pretrained(folder)
    return folder


@torch.no_grad()
def by_the_library(folder, utterance, **language):
    """Its log posteriors ``(T, V)``, and its greedy words."""
    extractor = tf.AutoFeatureExtractor.from_pretrained(folder)
    samples, rate = utterance.load(extractor.sampling_rate).numpy(), extractor.sampling_rate
    network = tf.AutoModelForCTC.from_pretrained(folder, ignore_mismatched_sizes=True, **language)
    logits = network(**extractor(samples, sampling_rate=rate, return_tensors="pt")).logits[0]
    text = tf.AutoTokenizer.from_pretrained(folder, **language).decode(logits.argmax(1))
    return logits.log_softmax(1), tuple(text.split())
