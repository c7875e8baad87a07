import copy
import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

from adaptkit import Corpus, InputError, Recognizer, TrainingError, Utterance, score, train
from adaptkit.data import AudioArray
from adaptkit.features import Batch, FrontEnd
from adaptkit.language import Lexicon, Units
from adaptkit.models import AcousticModel, GaussianMixture, HistogramDurations
from adaptkit.training import EMTrainer, GMMRecipe, TrainingRun
from adaptkit.training.data import Aligner, TrainingData

ALGORITHMS = pytest.mark.parametrize("algorithm", ["viterbi", "baum_welch"])
SMALL = GMMRecipe(em=EMTrainer(gaussians=1, silence_gaussians=1), iterations=2)
MEANS = torch.tensor([[-2.0, 0], [0, 3], [2, 0], [0, -3]])
DEVIATIONS, LENGTHS = torch.tensor([0.5, 0.8, 0.6, 0.7]), torch.tensor([3.0, 6, 4, 2])


def sampled():
    """Strings of two two-state words, from a known HMM, and a vague model of them."""
    utterances, rows = [], []
    for number in range(300):
        words = ["ab"[bit] for bit in torch.randint(2, (3,))]
        states = torch.tensor([2 * (word == "b") + step for word in words for step in (0, 1)])
        stays = torch.distributions.Geometric(1 / LENGTHS[states]).sample().long()
        path = states.repeat_interleave(1 + stays)
        rows.append(MEANS[path] + DEVIATIONS[path, None] * torch.randn(len(path), 2))
        utterances.append(Utterance(str(number), None, "s", tuple(words)))
    sizes = tuple(map(len, rows))
    batch = Batch(tuple(utterances), pad_sequence(rows, True), torch.tensor(sizes), sizes)
    mixture = GaussianMixture(4, 2)
    mixture.means.data = 0.3 * MEANS
    model = AcousticModel(
        FrontEnd(), Units({"a": 2, "b": 2}, ()), Lexicon.whole_words("ab"), mixture
    )
    return model, TrainingData([[batch]], ["s"], Aligner())


@ALGORITHMS
def test_em_recovers_a_model_from_its_samples(algorithm):
    model, data = sampled()
    for _ in range(6):
        EMTrainer(algorithm=algorithm).iterate(model, data)
    assert (model.mixture.means - MEANS).abs().max() < 0.08
    assert (model.mixture.variances.sqrt() - DEVIATIONS[:, None]).abs().max() < 0.06
    assert (model.durations.mean / LENGTHS - 1).abs().max() < 0.12


@ALGORITHMS
def test_em_never_lowers_the_likelihood(digits, algorithm):
    run, em = (
        TrainingRun(digits.train, Lexicon.whole_words(_words(digits))),
        EMTrainer(algorithm=algorithm),
    )
    model = GMMRecipe()._start(run)
    data = run.data(model.front_end, run.rest)
    em.iterate(model, data, split=True)
    values = [em.iterate(model, data)["log_likelihood"] for _ in range(5)]
    assert all(later > earlier - 1e-4 for earlier, later in itertools.pairwise(values))
    assert values[-1] > values[0] + 0.1


def _words(task):
    return [word for utterance in task.train for word in utterance.words]


def test_one_speaker_is_enough(digits):
    own = digits.adapt.by_speaker()["unseen01"] + digits.test.by_speaker()["unseen01"]
    recipe = replace(SMALL, covariance="full", durations=HistogramDurations, silences=(1, 2))
    assert score(own, Recognizer(train(own, recipe=recipe)).recognize(own)).wer < 5


def test_short_and_silent_utterances_do_not_stop_the_rest(digits, caplog):
    short = Utterance("blip", AudioArray(np.ones(240), 8000), "synth01", ("one", "two"))
    silent = Utterance("nothing", AudioArray(np.zeros(8000), 8000), "synth01", ())
    model = train(digits.train + Corpus([short, silent]), recipe=SMALL)
    assert caplog.text.count("Leaving out 1 utterance(s): blip (too short") == 1
    assert all(tensor.isfinite().all() for tensor in model.state_dict().values())


def test_a_corpus_of_digital_silence_gives_no_nan():
    silence = AudioArray(np.zeros(4000), 8000)
    corpus = [Utterance(str(n), silence, str(n), ("hush",)) for n in range(4)]
    model = train(corpus, recipe=SMALL)
    assert all(tensor.isfinite().all() for tensor in model.state_dict().values())


def test_nothing_usable_is_an_error():
    corpus = [Utterance(str(n), AudioArray(np.ones(160), 8000), "s", ("a", "b")) for n in range(3)]
    with pytest.raises(InputError, match="No utterance is usable"):
        train(corpus, recipe=SMALL)


def test_a_non_finite_objective_overwrites_no_model(digits, digit_model, tmp_path):
    class Poisoned(GMMRecipe):
        def _start(self, run):
            model = copy.deepcopy(digit_model)
            model.mixture.means.data[:] = torch.nan
            return model

    digit_model.save(tmp_path / "model")
    with pytest.raises(TrainingError, match="log likelihood of nan"):
        train(digits.train, recipe=Poisoned(), out=tmp_path / "model")
    assert AcousticModel.load(tmp_path / "model").fingerprint() == digit_model.fingerprint()


def test_training_needs_neither_energy_nor_silence(digits):
    front_end = partial(FrontEnd, energy="none", deltas=1)
    model = train(digits.train, recipe=replace(SMALL, front_end=front_end, silences=(), states=8))
    assert model.units.num_columns == 80
    assert score(digits.train, Recognizer(model).recognize(digits.train)).wer < 30
