"""Assessments as one page that holds its own sound, and needs no server."""

import base64
import hashlib
import io
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

import soundfile

from adaptkit.assessment.results import LOW, Assessment, ScoredWord
from adaptkit.data import Utterance
from adaptkit.files import atomic_file

_RATE, _GOOD = 16000, 0.8
_KEY = (
    "Each word has its score out of 100 beneath it. A dotted line marks one under 80, and a double "
    "line one under 60. Click a word, or press Enter on it, to hear it and see its sounds. "
    "These scores are a machine's guess, and not fit for deciding anything about a person."
)


def write_page(
    path: str | Path, utterances: Iterable[Utterance], results: Mapping[str, Assessment]
) -> None:
    style, script = (Path(__file__).with_suffix(end).read_text("utf-8") for end in (".css", ".js"))
    policy = f"default-src 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'"
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write(
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
            f"<title>How it was read</title>\n<style>{style}</style>\n"
            f"<h1>How it was read</h1>\n<p>{_KEY}</p>\n"
        )
        file.writelines(_section(utterance, results[utterance.id]) for utterance in utterances)
        file.write(f"<script>{script}</script>\n</html>\n")


def _digest(text: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"


def _section(utterance: Utterance, result: Assessment) -> str:
    sound = io.BytesIO()
    soundfile.write(sound, utterance.load(_RATE).numpy().clip(-1, 1), _RATE, format="FLAC")
    facts = [
        f"Score {100 * result.score:.0f}{'' if result.calibrated else ' (uncalibrated)'}",
        f"{result.words_correct_per_minute:.0f} words correct per minute",
        f"{len(result.pauses)} pause(s)",
        *[f"{len(result.insertions)} stretch(es) of other speech"] * bool(result.insertions),
        *[f"<strong>Warning: {escape(result.warning)}.</strong>"] * bool(result.warning),
    ]
    return (
        f'<section data-sound="{base64.b64encode(sound.getvalue()).decode()}">\n'
        f"<h2>{escape(utterance.id)}</h2>\n<p>{' · '.join(facts)} "
        f'<button data-start="0" data-end="{utterance.audio.seconds:.3f}">Play all</button></p>\n'
        f'<p class="text" dir="auto">\n{"".join(map(_word, result.words))}</p>\n'
        '<p class="detail" aria-live="polite"></p>\n</section>\n'
    )


def _word(word: ScoredWord) -> str:
    text, level = escape(word.written), "good" if word.score >= _GOOD else "fair"
    if word.status == "skipped":
        return f'<span class="word skipped"><del>{text}</del> <small>skipped</small></span>\n'
    phones = ", ".join(
        f"{each.phone} {100 * each.score:.0f}"
        + (f" (sounded like {each.sounded_like})" if each.sounded_like else "")
        for each in word.phones
    )
    miscue = word.status if word.status != "read" else "restarted" * word.restarted
    return (
        f'<button class="word {"poor" if word.score < LOW else level}" '
        f'data-start="{word.start_seconds}" data-end="{word.end_seconds}" '
        f'title="{escape(f"{word.word}: {phones}" if phones else word.word)}"><span>{text}</span> '
        f"<small>{f'{100 * word.score:.0f} {miscue}'.strip()}</small></button>\n"
    )
