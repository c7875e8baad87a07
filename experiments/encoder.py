"""The default recipe on AN4 over a frozen encoder from Hugging Face. It needs ``transformers``.

python -m experiments.encoder name=facebook/wav2vec2-base-960h layer=8
"""

from dataclasses import dataclass
from functools import partial

from torch import Tensor, nn

import adaptkit
from adaptkit.adaptation import Auto
from adaptkit.data import an4
from adaptkit.evaluation import confidence_interval
from adaptkit.features import EncoderFrontEnd
from adaptkit.training import GMMRecipe
from experiments.study import Settings, Study, launch


@dataclass
class Own(Settings):
    """``name`` is a model on the hub, or its folder. ``layer`` counts its transformer's from 1."""

    name: str = "facebook/wav2vec2-base-960h"
    layer: int = 8


class HubEncoder(nn.Module):
    """The first layers of a wav2vec 2.0, HuBERT or WavLM model."""

    def __init__(self, name: str, layer: int) -> None:
        from transformers import AutoModel

        super().__init__()
        self.model = AutoModel.from_pretrained(name, num_hidden_layers=layer, mask_time_prob=0.0)

    def forward(self, waveform: Tensor) -> Tensor:
        return self.model(nn.functional.layer_norm(waveform, waveform.shape[1:])).last_hidden_state


def experiment(study: Study[Own]) -> float:
    own, task = study.settings, an4(study.root("an4"))
    encoder = partial(HubEncoder, name=own.name, layer=own.layer)
    recipe = GMMRecipe(front_end=partial(EncoderFrontEnd, encoder))
    lexicon, grammar = adaptkit.read_lexicon(task.lexicon), adaptkit.read_grammar(task.grammar)
    model = adaptkit.train(task.train, lexicon, recipe, device=own.device)
    recognizer = adaptkit.Recognizer(model, grammar)
    scores = {
        "unadapted": study.score("unadapted", task.test, recognizer.recognize(task.test)),
        "auto": study.score("auto", task.test, Auto().recognize(recognizer, task.test)),
    }
    table = {name: confidence_interval(score) for name, score in scores.items()}
    print(table)
    study.report("encoder", table)
    return scores["auto"].wer


if __name__ == "__main__":
    launch("encoder", Own, experiment)
