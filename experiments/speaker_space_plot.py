"""What two speaker-space units learn about AN4's training speakers, whose sex is never given."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import adaptkit
from adaptkit.data import an4
from adaptkit.models import TimeDelayNetwork
from adaptkit.training import GMMRecipe, HybridRecipe
from experiments.speaker_space import SharedBase, paper_recipe
from experiments.study import PaperSettings, Study, launch


def experiment(study: Study[PaperSettings]) -> None:
    task, large = an4(study.root("an4")), HybridRecipe()
    recipes = {
        "The paper's network": paper_recipe(study),
        "Time-delay network, three speeds": replace(
            large,
            base=SharedBase(replace(large.base, base=GMMRecipe(tying=None)), study),
            network=partial(TimeDelayNetwork, hidden=64),
            dimensions=2,
            trainer=replace(large.trainer, epochs=12),
        ),
    }
    figure, table = Figure((8, 3.6), layout="constrained"), {}
    for axes, (name, recipe) in zip(figure.subplots(1, 2), recipes.items(), strict=True):
        model = study.train(task.train, adaptkit.read_lexicon(task.lexicon), recipe)
        units = model.priors["speakers"]
        points = units.positions.detach().cpu().numpy()
        female = np.array([speaker.startswith("f") for speaker in units.numbers])  # AN4's names.
        table[name] = {"right": rightly_told(points, female), "speakers": len(points)}
        axes.scatter(*points[female].T, marker="o", label="women")
        axes.scatter(*points[~female].T, marker="^", label="men")
        axes.scatter(*units.regions(5)[0].cpu().T, marker="+", s=150, c="black", label="regions")
        axes.set(title=name, xlabel="First unit", ylabel="Second unit")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right", frameon=False)
    print(table)
    study.report("space", table, figure)


def rightly_told(points: np.ndarray, female: np.ndarray) -> int:
    """For how many speakers a linear discriminant, fitted to all the others, gives the sex."""
    right = 0
    for left_out, point in enumerate(points):
        others, sexes = np.delete(points, left_out, 0), np.delete(female, left_out)
        means = np.stack([others[~sexes].mean(0), others[sexes].mean(0)])
        direction = np.linalg.solve(np.cov((others - means[sexes * 1]).T), means[1] - means[0])
        log_odds = (point - means.mean(0)) @ direction + np.log(sexes.sum() / (~sexes).sum())
        right += int((log_odds > 0) == female[left_out])
    return right


if __name__ == "__main__":
    launch("speaker_space_plot", PaperSettings, experiment)
