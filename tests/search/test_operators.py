"""The searches as torch operators: under the compiler, autocast, and tensors with no values."""

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from adaptkit.search import log_partition, nbest, ops, viterbi
from adaptkit.search.functions import _problem
from tests.search.cases import BACKENDS, DEVICE, Case, gradients, scores, word_loop

backends = pytest.mark.parametrize("backend", BACKENDS[1:])


def tiny_case(frames=2):
    rng = np.random.default_rng(0)
    emissions, durations, tails = (
        scores(rng, *shape, holes=0.0, dtype=torch.float32)
        for shape in [(1, frames, 2), (2, 2), (2,)]
    )
    return Case(emissions, [word_loop(rng, 2, 2, torch.float32)], None, durations, tails)


def both_scores(case, backend="auto"):
    return case.run(viterbi, backend).score + case.run(log_partition, backend)


@backends
@pytest.mark.parametrize(
    ("operator", "options"), [(ops.best_paths, (1, torch.inf)), (ops.partition, (True,))]
)
def test_opcheck(backend, operator, options):
    case = tiny_case()
    problem = _problem(case.emissions, case.graphs[0], None, *case[3:], backend)
    results = torch.library.opcheck(operator, (*problem, *options, backend))
    assert set(results.values()) == {"SUCCESS"}


@backends
def test_the_searches_compile_into_one_graph_for_any_length(backend):
    torch.compiler.reset()
    compiled = torch.compile(both_scores, backend="aot_eager", fullgraph=True, dynamic=True)
    for frames, stance in [(3, "default"), (4, "fail_on_recompile")]:
        case = tiny_case(frames)
        with torch.compiler.set_stance(stance):
            found = compiled(case, backend)
        expected = both_scores(case, "reference")
        assert_close(found, expected)
        assert_close(gradients(found, case.leaves), gradients(expected, case.leaves))


@pytest.mark.parametrize("backend", BACKENDS)
def test_scores_stay_in_float32_under_autocast(backend):
    case, layer = tiny_case(), torch.nn.Linear(2, 2, device=DEVICE)
    with torch.autocast(DEVICE, torch.float16 if DEVICE == "cuda" else torch.bfloat16):
        emissions = layer(case.emissions)
        found = both_scores(case._replace(emissions=emissions), backend)
    expected = both_scores(case._replace(emissions=emissions.float()), "reference")
    assert emissions.element_size() == 2 and found.dtype == torch.float32
    assert_close(found, expected)
    (counts,) = gradients(found, [layer.bias])
    assert counts.sum().item() == pytest.approx(2 * 2, rel=0.02)


def test_results_and_gradients_follow_the_emissions_to_the_meta_device():
    case = tiny_case(5)
    leaves = [leaf.detach().to("meta").requires_grad_() for leaf in case.leaves]
    meta = Case(leaves[0], [case.graphs[0].with_weights(leaves[3])], [4], *leaves[1:3])
    for search, options in [(viterbi, {}), (nbest, {"count": 3})]:
        found, expected = meta.run(search, **options), case.run(search, **options)
        assert [(x.is_meta, x.shape, x.dtype) for x in found] == [
            (True, x.shape, x.dtype) for x in expected
        ]
    found = gradients(both_scores(meta), leaves)
    assert [(x.is_meta, x.shape) for x in found] == [(True, x.shape) for x in leaves]


def test_fake_tensors_need_no_kernel():
    case = tiny_case()
    with FakeTensorMode(allow_non_fake_inputs=True):
        emissions = torch.empty(1, 10**9, 2, device=DEVICE)
        best = case._replace(emissions=emissions).run(viterbi)
    assert best.states.shape == (1, 10**9)
