import itertools

import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from bncredit._core.graph_layout import place_nodes, route_arc
from bncredit.bayesnet import Dag, bootstrap_structure, compare_structures
from bncredit.errors import InputError
from tests.bayesnet import plain


def texts(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text"))]


@pytest.mark.parametrize("nodes", [1, 2, 50, 170])
def test_every_name_is_inside_its_own_box_and_the_figure(nodes):
    shape = plain.random_dag(0, nodes, density=3 / nodes)
    names = {n: f"{n} $x^$ " + "Holdings " * (i % 3) for i, n in enumerate(shape.nodes)}
    dag = Dag(names.values(), [(names[a], names[b]) for a, b in shape.arcs])
    figure = dag.plot(values=dict.fromkeys(dag.nodes, 0.25), sources=dag.nodes[0])
    figure.canvas.draw()
    ax = figure.axes[0]
    boxes = [box.get_window_extent() for box in ax.findobj(FancyBboxPatch)]
    assert len(boxes) == nodes and len(ax.findobj(FancyArrowPatch)) == len(dag.arcs)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    for box, text in zip(boxes, ax.texts, strict=True):
        assert all(box.contains(*corner) for corner in text.get_window_extent().corners())
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
    notes = [text.get_text().split("\n")[-1] for text in ax.texts]
    assert notes == ["source"] + ["25%"] * (nodes - 1)


@pytest.mark.parametrize("seed", range(3))
def test_no_arc_of_a_sparse_graph_runs_behind_a_third_box(seed):
    dag = plain.random_dag(seed, 50, density=0.045)
    pairs = [(int(a[1:]), int(b[1:])) for a, b in dag.arcs]
    centres, half = place_nodes(50, pairs, np.array([1.1, 0.72])), np.tile([0.37, 0.2], (50, 1))
    t = np.linspace(0, 1, 200)[:, None]
    for a, b in pairs:
        start, control, end = route_arc(centres, half, a, b, twin=False)
        curve = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
        touched = (np.abs(curve[:, None] - centres) < half).all(axis=2).any(axis=0)
        assert set(np.flatnonzero(touched)) == {a, b}


@pytest.mark.filterwarnings("ignore::bncredit.errors.AdjustmentWarning")
def test_each_result_draws_itself(data, truth):
    result = bootstrap_structure(data[:80], replicates=20)
    assert "In 50% of replicates" in texts(result.plot())
    assert "Threshold 0.5" in texts(result.plot_strengths())
    assert "Only in truth" in texts(compare_structures(result, truth).plot(labels=("a", "truth")))
    assert {"N7", "s3"} <= set(texts(truth.query().plot()))
    assert "Node given" in texts(truth.pairwise("s0", "s1").plot())
    assert "At least so many" in texts(truth.joint({"N0": "s0", "N1": "s0"}).plot())


@pytest.mark.parametrize("value", [1.5, "high"])
def test_colours_must_be_probabilities(truth, value):
    with pytest.raises(InputError, match="the value of N0 must be at least 0 and at most 1"):
        truth.plot(values={"N0": value})
