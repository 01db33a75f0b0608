"""The page's loss simulator, in Deno, against enumeration and quadrature."""

import itertools
import json
import subprocess
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from deno import find_deno_bin
from scipy import special, stats

from bncredit.losses import MertonModel, read_portfolio
from bncredit.losses.internal import CascadeRule
from bncredit.report._panel import embedded_rules

PROGRAM = """
import { conditionalLoss } from "%s";
const [book, scenarios] = await new Response(Deno.stdin.readable).json();
const bytes = Uint8Array.from(atob(book.slopes), (letter) => letter.charCodeAt(0));
const obligors = { ...book, slopes: new Float64Array(new Float32Array(bytes.buffer)) };
const answers = scenarios.map((marks) => {
  const marked = Object.entries(marks).map(([name, mark]) => [book.names.indexOf(name), mark]);
  const steps = conditionalLoss(obligors, book.rules[0], new Map(marked));
  for (let step; ;) if ((step = steps.next()).done) return step.value;
});
console.log(JSON.stringify(answers, (_, x) => x instanceof Float64Array ? [...x] : x));
"""
# Two loops, with followers before their sources. D all but never defaults on its own.
NAMES = list("FEDCBA")
LINKS = [("A", "B", 1.3), ("A", "C", 1.6), ("B", "D", 9.0), ("C", "D", 8.5), ("B", "E", 0.9)]
LINKS += [("C", "E", 1.2), ("E", "F", 2.0)]
CALM = {"A": 3e-4, "B": 2e-3, "C": 1e-3, "D": 1e-3, "E": 0.01, "F": 3e-4}
SCENARIOS = [
    *({name: True} for name in "ADF"),
    {"B": True, "F": True},
    {"A": True, "D": True, "E": True, "F": True},
    {"D": True, "B": False},
    {"A": True, "C": False, "F": False},
    {"E": False},
]


def simulated(book, scenarios):
    program = PROGRAM % (files("bncredit.report") / "scripts/losses.js").as_uri()
    run = subprocess.run(
        [find_deno_bin(), "eval", "--no-config", program],
        input=json.dumps([book, scenarios], allow_nan=False),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def enumerated(model, rule):
    """Every outcome, its probability, and by link the part of that which needed the link."""
    z = np.linspace(-7.5, 7.5, 31)
    log_r = np.linspace(-7, 1.5, 35) if model.dof else np.zeros(1)
    first, second, scale = (x.ravel() for x in np.meshgrid(z, z, np.exp(log_r)))
    mass = stats.norm.pdf(first) * stats.norm.pdf(second)
    if model.dof:
        mass *= stats.chi2.pdf(model.dof * scale**2, model.dof) * scale**2
    common, mass = np.column_stack([first, second]) @ model.loadings.T, mass / mass.sum()
    outcomes, chances, caused = np.array(list(itertools.product([0, 1], repeat=6))), [], []
    for outcome in outcomes:
        shifts = rule.shifts * outcome[rule.sources]
        thresholds = rule.calm + np.bincount(rule.issuers, shifts, 6)
        probits = (np.outer(scale, thresholds) - common) / model.noise_scale
        each = special.ndtr(probits * (2 * outcome - 1))
        joint = mass * each.prod(axis=1)
        lower = probits[:, rule.issuers] - np.outer(scale, shifts / model.noise_scale[rule.issuers])
        needed = 1 - special.ndtr(lower) / np.maximum(each[:, rule.issuers], 1e-300)
        chances.append(joint.sum())
        caused.append(joint @ needed * outcome[rule.issuers])
    return pd.DataFrame(outcomes, columns=NAMES), np.array(chances), np.array(caused)


@pytest.mark.parametrize("dof", [None, 4.0])
def test_loops_rare_defaults_and_calm_marks(dof):
    losses = np.array([100.0, -50, 200, 300, 400, 2000])
    rows = {"issuer": NAMES, "exposure": losses, "lgd": 1.0, "pd": 0.01}
    loadings = np.array([[0.5, 0.3], [0.4, -0.3], [0.7, 0], [0.3, 0.6], [0.6, 0.2], [0.55, 0.1]])
    model = MertonModel(read_portfolio(pd.DataFrame(rows)), loadings, dof)
    calm = model.quantile([CALM[name] for name in NAMES]) - 7.0 * (model.names == "D")
    sources, issuers, shifts = map(list, zip(*LINKS, strict=True))
    ends = map(model.names.get_indexer, (sources, issuers))
    rule = CascadeRule(model, calm, *ends, np.array(shifts))
    book = embedded_rules({"cascade": rule})
    outcomes, chances, caused = enumerated(model, rule)

    for marks, answer in zip(SCENARIOS, simulated(book, SCENARIOS), strict=True):
        met = (outcomes[list(marks)] == list(marks.values())).all(axis=1).to_numpy()
        probability = chances[met].sum()
        defaults = chances[met] @ outcomes[met] / probability
        mean = defaults @ losses
        assert abs(answer["probability"] - probability) < 4 * answer["probabilityError"], marks
        assert abs(answer["mean"] - mean) < 4 * answer["error"] < 0.06 * mean, marks
        gaps = np.abs(answer["defaults"] - defaults[book["names"]])
        assert (gaps <= 4.5 * np.array(answer["errors"]) + 1e-6).all(), marks
        # A marked obligor's loss is given, so a link into it carries its source's.
        ends = np.where(np.isin(issuers, list(marks)), rule.sources, rule.issuers)
        carried = caused[met].sum(axis=0) / probability * losses[ends]
        carried[model.names[ends].isin(marks)] = 0
        assert answer["carried"] == pytest.approx(carried, abs=0.02 * mean), marks
