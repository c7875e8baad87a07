"""Recognition of phones or syllables in any order, which shows the acoustics alone."""

from collections.abc import Iterable
from dataclasses import replace

from adaptkit.data import Corpus, Utterance
from adaptkit.language import Grammar, Lexicon
from adaptkit.models import AcousticModel, DecodingWeights
from adaptkit.recognition.recognizer import Recognizer


class UnitRecognizer(Recognizer):
    """A recogniser whose words are the model's units. The model's profiles apply to it.

    A context-dependent unit is scored as if it were a word.

    Args:
        model: It stays as it is.
        grammar: Over the units. By default any may follow any other.
        weights: By default the model's, with the cost of a word shared among its units.
    """

    def __init__(
        self,
        model: AcousticModel,
        grammar: Grammar | None = None,
        *,
        weights: DecodingWeights | None = None,
    ) -> None:
        self._by_word = Recognizer(model)
        twin = model.adapted({})
        twin.lexicon = Lexicon({unit: [[unit]] for unit in model.units.lengths})
        twin.usage = twin.grammar = None
        if weights is None:
            weights, lexicon = model.weights, model.lexicon
            share = len(lexicon) / sum(len(variants[0]) for variants in lexicon.values())
            weights = weights.replace(
                language=share * weights.language,
                insertion_penalty=share * weights.insertion_penalty,
            )
        super().__init__(twin, grammar, weights=weights)

    def references(self, utterances: Iterable[Utterance]) -> Corpus:
        """The same utterances with their transcripts in units, to score against or to align.

        Of a word's pronunciations, the one that fits the speech best is taken; or the first, if
        the utterance cannot be aligned.
        """
        corpus, by_word = Corpus(utterances), self._by_word
        alignments, lexicon = by_word.align(corpus), by_word.model.lexicon

        def units(utterance: Utterance) -> tuple[str, ...]:
            if (alignment := alignments[utterance.id]).found:
                return tuple(interval.label for interval in alignment.unit_intervals)
            words = by_word.spell(utterance.words or ())
            return tuple(unit for word in words for unit in lexicon[word][0])

        return Corpus(replace(utterance, words=units(utterance)) for utterance in corpus)
