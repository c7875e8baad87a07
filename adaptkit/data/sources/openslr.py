"""Read English from OpenSLR: Mini LibriSpeech and speechocean762."""

import logging
import re
from pathlib import Path

from adaptkit.data.corpus import Corpus, Task
from adaptkit.data.formats.entries import numbered_lines, some
from adaptkit.data.formats.reading import read_corpus
from adaptkit.data.sound.audio import digest
from adaptkit.data.sources.download import Tarball, corpus_folder
from adaptkit.data.sources.english import CMUDICT, english_file, names_english
from adaptkit.errors import InputError
from adaptkit.files import atomic_file, cache_folder, expand_home, read_text

logger = logging.getLogger(__name__)

MINI_LIBRISPEECH = Tarball(
    "LibriSpeech",
    "https://www.openslr.org/resources/31/train-clean-5.tar.gz",
    "5df7d4e78065366204ca6845bb08f490",
    "md5",
)
SPEECHOCEAN = Tarball(
    "speechocean762",
    "https://www.openslr.org/resources/101/speechocean762.tar.gz",
    "876c34b828c2ebcc35ba2ff1ba5947d50e6b0162fc4a4af91db0942422b3bdd5",
    "sha256",
)

_SUBSET, _SUBSET_UTTERANCES = "train-clean-5", 1519
_HELD_OUT = {"dev": ("1867", "1970", "4680", "7312"), "test": ("3242", "3664", "5789", "6272")}
_STRESS = re.compile(r"(?<=[ \t][A-Z]{2})[012]\b")


def mini_librispeech(
    root: str | Path | None = None,
    split: str = "test",
    lexicon: str | Path | None = None,
    grammar: str | Path | None = None,
) -> Task:
    """LibriSpeech's ``train-clean-5``, as 20 training, 4 dev and 4 test speakers.

    Args:
        root: ``train-clean-5``, or a folder up to two above it. By default it is downloaded once.
        split: Whose speech is ``Task.test``: ``dev`` to choose settings on, or ``test``.
        lexicon: By default CMUdict, from the ``english`` extra.
        grammar: An ARPA or JSGF file. The corpus has none of its own.
    """
    _check_split(split)
    lexicon, grammar = _given(lexicon) or english_file(CMUDICT), _given(grammar)
    if root is not None and (given := expand_home(root).absolute()).name == _SUBSET:
        folder = given
    else:
        folder = corpus_folder(MINI_LIBRISPEECH, root, _SUBSET) / _SUBSET
    corpus = read_corpus(folder)
    if missing := [speaker for speaker in _HELD_OUT[split] if speaker not in corpus.speakers]:
        raise InputError(
            f"{folder} lacks the {split} speaker(s) {some(missing)}. "
            f"Unpack all of {MINI_LIBRISPEECH.url}"
        )
    if len(corpus) != _SUBSET_UTTERANCES:
        logger.warning(
            "%s has %d utterances, not the published %d.", folder, len(corpus), _SUBSET_UTTERANCES
        )
    train = corpus.filter(lambda u: u.speaker not in _HELD_OUT["dev"] + _HELD_OUT["test"])
    test = corpus.filter(lambda u: u.speaker in _HELD_OUT[split])
    return Task("mini_librispeech", train, None, test, lexicon, grammar, open_vocabulary=True)


def speechocean(
    root: str | Path | None = None,
    split: str = "test",
    lexicon: str | Path | None = None,
    grammar: str | Path | None = None,
) -> Task:
    """speechocean762: English sentences read by Mandarin speakers, half of them children.

    Args:
        root: The folder that holds ``train/`` and ``WAVE/``. By default it is downloaded once.
        split: ``test`` for the corpus's own division. ``dev`` moves every fifth training speaker,
            in order of age, from ``Task.train`` to ``Task.test``.
        lexicon: By default the corpus's own, without its stress digits.
        grammar: An ARPA or JSGF file. The corpus has none of its own.
    """
    _check_split(split)
    lexicon, grammar = _given(lexicon), _given(grammar)
    folder = corpus_folder(SPEECHOCEAN, root, "train/spk2age")
    lexicon = lexicon or _without_stress(folder / "resource" / "lexicon.txt")
    train = read_corpus(folder / "train")
    if split == "dev":
        dev = _by_age(train, folder / "train" / "spk2age")[2::5]  # The middle one of each five.
        test = train.filter(lambda u: u.speaker in dev)
        train = train.filter(lambda u: u.speaker not in dev)
    else:
        test = read_corpus(folder / "test")
    return Task("speechocean", train, None, test, lexicon, grammar, open_vocabulary=True)


def _check_split(split: str) -> None:
    if split not in ("dev", "test"):
        raise InputError(f"split must be dev or test, not {split!r}.")


def _given(path: str | Path | None) -> Path | None:
    """A user's file, checked before a long download."""
    if path is None:
        return None
    if not (expand_home(path).exists() or names_english(path)):
        raise InputError(f"{path} does not exist. Check the path.")
    return expand_home(path)


def _by_age(corpus: Corpus, table: Path) -> list[str]:
    """The speakers, youngest first."""
    ages = {}
    for origin, line in numbered_lines(table, None):
        cells = line.split()
        if len(cells) != 2 or not cells[1].isdecimal():
            raise InputError(f"{origin}: expected a speaker and an age in years.")
        ages[cells[0]] = int(cells[1])
    if missing := [speaker for speaker in corpus.speakers if speaker not in ages]:
        raise InputError(f"{table} gives no age for {some(missing)}. Unpack the corpus again.")
    return sorted(corpus.speakers, key=lambda speaker: (ages[speaker], speaker))


def _without_stress(lexicon: Path) -> Path:
    """A copy in the cache, with ``AA`` for ``AA0``, ``AA1`` and ``AA2``.

    The digits are not to be trusted: many words have no stressed vowel, and some vowels have no
    digit. They would also split 39 phones into 67, some of which occur in a single word.
    """
    text = _STRESS.sub("", read_text(lexicon))
    copy = cache_folder() / "corpora" / f"speechocean-{digest(text)[:12]}.dict"
    with atomic_file(copy) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return copy
