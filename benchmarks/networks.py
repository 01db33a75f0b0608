"""Bayesian networks against bnlearn, PyBNesian, pyAgrum and pgmpy, on the same data in one run.

    python benchmarks/networks.py [compiling] [scale] [bootstrap] [quality] [queries]
        [exact] [em] [likeliest]

Without arguments all parts run, which takes a few minutes, nearly all of it the peers'.
The real data is read from the folder BNCREDIT_MARKET_DATA. BNCREDIT_QUICK=1 runs a tiny size.
"""

import importlib
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bncredit import learn, stress, workers
from bncredit.bayesnet import (
    _exact,
    bootstrap_structure,
    fit_network,
    learn_network,
    learn_structure,
    resample_rows,
    score_structure,
)
from bncredit.datasets import synthetic_market
from bncredit.spreads import find_drawups, read_spreads

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
MARKET_DATA = os.environ.get("BNCREDIT_MARKET_DATA")
EVENT = ["0.5", "1"]


def size(full, quick):
    return quick if QUICK else full


def timed(function, repeats=1, clock=time.perf_counter):
    """The shortest time of so many calls, and the last result."""
    times = []
    for _ in range(size(repeats, 1)):
        start = clock()
        result = function()
        times.append(clock() - start)
    return min(times), result


def on_one_core(function, repeats=1):
    """In CPU time, which other work on the machine disturbs less."""
    with workers(1):
        return timed(function, repeats, time.process_time)


def peer(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"  {module} is not installed, so it is left out")
        return None


def synthetic_states(issuers, days):
    market = synthetic_market(issuers, days, sovereigns=1 + issuers // 40, market_shock=0.3)
    return complete_states(market.spreads)


def complete_states(spreads, **options):
    return find_drawups(spreads, **options).states().dropna().reset_index(drop=True)


def main_data():
    if MARKET_DATA and not QUICK:
        return "euro18", complete_states(Path(MARKET_DATA) / "data/euro18/spreads.csv")
    if not MARKET_DATA:
        print("BNCREDIT_MARKET_DATA is not set, so synthetic data stands in for the real files")
    return "synthetic", synthetic_states(size(18, 5), size(1284, 300))


def peak_memory():
    try:
        import resource
    except ImportError:
        return "unknown"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak / (1e6 if sys.platform == 'darwin' else 1e3):,.0f} MB"


def compiling(data):
    if QUICK:
        return
    with tempfile.TemporaryDirectory() as folder:
        print("\nWith an empty cache of kernels", flush=True)
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        subprocess.run([sys.executable, __file__, "--first-calls"], env=environment, check=True)


def first_calls():
    data = pd.DataFrame(np.random.default_rng(0).integers(3, size=(100, 4)))
    search, network = timed(lambda: learn_network(data, replicates=2))
    logic, _ = timed(lambda: network.query(inference="logic", draws=1000))
    weighting, _ = timed(lambda: network.query(inference="likelihood", draws=1000))
    print(f"  first calls: search {search:.1f} s, sampling {logic + weighting:.1f} s")


def scale(data):
    print("\nScale")
    large = synthetic_states(size(800, 20), size(2600, 300))
    for score in ("bic", "bds"):
        seconds, dag = timed(lambda score=score: learn_structure(large, score=score))
        print(
            f"  synthetic, {large.shape[1]} names by {len(large):,} days, one {score} climb: "
            f"{seconds:.2f} s, {len(dag.arcs):,} arcs"
        )
    print(f"  peak memory of the process so far: {peak_memory()}")

    if MARKET_DATA and not QUICK:
        panel = read_spreads(Path(MARKET_DATA) / "data/vendor/cdx-ig-constituents.xlsx")
        real = complete_states(panel, keep=list(panel.quotes.columns))
        for score in ("bic", "bds"):
            seconds, network = timed(lambda score=score: learn_network(real, score=score))
            matrix, pairs = timed(lambda network=network: network.pairwise("1", EVENT))
            print(
                f"  CDX, {real.shape[1]} names by {len(real):,} days, 1,000 {score} replicates: "
                f"{seconds:.2f} s, {len(network.edges)} arcs; all pairs ({pairs.inference}) "
                f"{matrix:.3f} s"
            )

    for what, names, search in (
        ("bootstrap", size(18, 5), partial(bootstrap_structure, replicates=size(500, 5))),
        ("one climb", size(200, 5), learn_structure),
    ):
        short, long = (synthetic_states(names, k * size(1300, 200)) for k in (1, 10))
        one, ten = (on_one_core(partial(search, rows), 3)[0] for rows in (short, long))
        print(
            f"  synthetic, {names} names, {what}: {len(long):,} days take {ten / one:.1f} times "
            f"as long as {len(short):,}"
        )


def bootstrap(data):
    print(
        "\nBootstrap, milliseconds for each replicate. Ours include averaging; peers use one core"
    )
    ours = {}
    for score in ("bic", "bds"):

        def run(score=score):
            return bootstrap_structure(data, score=score, replicates=size(1000, 10))

        ours[score] = np.array([on_one_core(run, 5)[0], timed(run, 5)[0]]) / size(1000, 10)
        one, every = ours[score] * 1e3
        print(f"  {'bncredit':10} {score} {one:9.3f} on one core, {every:.3f} on all")

    def report(name, score, seconds):
        one, every = seconds / ours[score]
        print(
            f"  {name:10} {score} {seconds * 1e3:9.3f}: we are {one:,.0f} times as fast on one "
            f"core, {every:,.0f} on all"
        )

    def per_resample(search, count):
        samples = [data.iloc[resample_rows(len(data), seed)] for seed in range(count)]
        samples = [sample.reset_index(drop=True) for sample in samples]
        return on_one_core(lambda: [search(sample) for sample in samples])[0] / count

    if bnlearn := peer("pybnlearn"):
        for score in ("bic", "bds"):
            seconds, _ = on_one_core(
                lambda score=score: boot_strength(bnlearn, data, score, size(100, 3))
            )
            report("bnlearn", score, seconds / size(100, 3))
    if QUICK:
        return
    if pybnesian := peer("pybnesian"):

        def climb(sample):
            kind = pybnesian.DiscreteBNType()
            return pybnesian.hc(sample, bn_type=kind, score="bic", operators=["arcs"])

        report("PyBNesian", "bic", per_resample(climb, 100))
    if agrum := peer("pyagrum"):
        template = agrum.BayesNet()
        for name, column in data.items():
            template.add(agrum.LabelizedVariable(name, "", list(column.cat.categories)))

        def climb(sample):
            # Without a template it takes labels such as 0.5 for measurements.
            learner = agrum.BNLearner(sample, template)
            learner.setNumberOfThreads(1)
            return learner.useScoreBIC().useNoPrior().useGreedyHillClimbing().learnDAG()

        report("pyAgrum", "bic", per_resample(climb, 20))
    if discovery := peer("pgmpy.causal_discovery"):
        search = discovery.HillClimbSearch("bic-d", tabu_length=0, show_progress=False)
        report("pgmpy", "bic", per_resample(search.fit, 3))


def boot_strength(bnlearn, data, score, replicates):
    bnlearn.set_seed(0)
    return bnlearn.boot_strength(data, replicates=replicates, algorithm_args={"score": score})


def quality(data):
    print("\nQuality against bnlearn")
    if not (bnlearn := peer("pybnlearn")):
        return
    resamples, theirs, ours = size(100, 2), size(1000, 5), size(10_000, 20)
    for score in ("bic", "bds"):
        scores = []
        for seed in range(resamples):
            sample = data.iloc[resample_rows(len(data), seed)].reset_index(drop=True)
            graphs = learn_structure(sample, score=score), bnlearn.hc(sample, score=score).arcs
            scores.append([score_structure(sample, graph, score=score) for graph in graphs])
        mine, peers = np.array(scores).T
        print(
            f"  {score}, {resamples} resamples: mean score {mine.mean():.3f} against "
            f"{peers.mean():.3f} ({(mine.mean() - peers.mean()) / abs(peers.mean()):+.5%}); "
            f"equal on {np.isclose(mine, peers, rtol=1e-9).sum()}"
        )

        result = bootstrap_structure(data, score=score, replicates=ours)
        table = boot_strength(bnlearn, data, score, theirs)
        a, b = (arc_shares(pairs, data.columns) for pairs in (result.pairs, table))
        upper = np.triu_indices(len(a), 1)
        print(f"    {ours:,} replicates against {theirs:,}")
        print(f"    strengths: {agreement((a + a.T)[upper], (b + b.T)[upper], ours, theirs)}")
        print(f"    directed arcs: {agreement(a, b, ours, theirs)}")
        averaged = set(bnlearn.averaged_network(table, 0.5).arcs)
        print(
            f"    averaged at 0.5: {len(result.dag.arcs)} arcs against {len(averaged)}, "
            f"{len(averaged & set(result.dag.arcs))} in both with the same direction"
        )


def arc_shares(pairs, nodes):
    """The share of replicates with each arc [from, to], an undirected one counting half."""
    shares = np.zeros((len(nodes), len(nodes)))
    parents, children = nodes.get_indexer(pairs["from"]), nodes.get_indexer(pairs["to"])
    shares[parents, children] = pairs["strength"] * pairs["direction"]
    shares[children, parents] = pairs["strength"] * (1 - pairs["direction"])
    return np.nan_to_num(shares)


def agreement(ours, theirs, our_count, their_count):
    pooled = (ours * our_count + theirs * their_count) / (our_count + their_count)
    # The normal approximation needs a few replicates on either side.
    tested = np.minimum(pooled, 1 - pooled) * their_count >= 5
    error = np.sqrt((pooled * (1 - pooled))[tested] * (1 / our_count + 1 / their_count))
    z = np.abs(ours - theirs)[tested] / error
    return (
        f"largest difference {np.abs(ours - theirs).max():.3f}; in standard errors over {len(z)}, "
        f"root mean square {np.sqrt((z**2).sum() / max(len(z), 1)):.2f}, "
        f"largest {z.max(initial=0):.2f}"
    )


def queries(data):
    print("\nQueries on the network of one BIC climb")
    network, draws = learn_network(data, replicates=0), size(400_000, 5000)
    nodes = list(network.nodes)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "network.net")
        network.save(path)
        fitted = bnlearn.read_net(path) if (bnlearn := peer("pybnlearn")) else None
        network.save(path := str(Path(folder) / "network.bifxml"))
        model = agrum.loadBN(path) if not QUICK and (agrum := peer("pyagrum")) else None

    def logic():
        return network.query({nodes[0]: "1"}, inference="logic", draws=draws).of(EVENT)

    one, every = on_one_core(logic, 5)[0], timed(logic, 5)[0]
    print(
        f"  logic sampling, {draws:,} draws, all issuers answered: {one * 1e3:.1f} ms on one core, "
        f"{every * 1e3:.1f} on all"
    )
    if fitted is not None:
        seconds, _ = on_one_core(lambda: bnlearn.rbn(fitted, draws), 3)
        print(
            f"  bnlearn's forward sampling, no answers: {seconds * 1e3:.1f} ms; we are "
            f"{seconds / one:.1f} times as fast on one core, {seconds / every:.1f} on all"
        )
        source, *_, issuer = fitted.nodes
        ask = partial(bnlearn.cpquery, fitted, {issuer: "1"}, {source: "1"}, n=draws)
        seconds, _ = on_one_core(ask, 3)
        print(
            f"  bnlearn's cpquery, one issuer answered: {seconds * 1e3:.1f} ms; we are "
            f"{seconds / one:.1f} times as fast on one core, {seconds / every:.1f} on all"
        )

    ours, pairs = on_one_core(lambda: network.pairwise("1", EVENT), 20)
    print(f"  all-pairs matrix, exact: {ours * 1e3:.2f} ms on one core")
    if model is not None:

        def agrum_pairs():
            engine, rows = agrum.LazyPropagation(model), []
            engine.setNumberOfThreads(1)
            for source in nodes:
                engine.setEvidence({source: "1"})
                engine.makeInference()
                rows.append([1 - engine.posterior(node)[0] for node in nodes])
            return np.array(rows)

        seconds, matrix = on_one_core(agrum_pairs, 20)
        print(
            f"  pyAgrum's: {seconds * 1e3:.2f} ms; we are {seconds / ours:.1f} times as fast; "
            f"largest difference {np.abs(matrix - pairs.probabilities.to_numpy()).max():.1e}"
        )


def against(name, ours, theirs, note):
    print(f"    {name}: {theirs * 1e3:,.2f} ms; we are {theirs / ours:,.1f} times as fast; {note}")


def exact(data):
    print("\nExact search, BIC, at most 3 parents")
    search = partial(learn_structure, search="exact", max_parents=3)
    ours, dag = on_one_core(partial(search, data), 3)
    best = score_structure(data, dag)
    print(f"  {data.shape[1]} names: {ours * 1e3:.0f} ms, score {best:.3f}")
    for options in ({}, {"search": "tabu"}, {"search": "tabu", "restarts": 100}):
        found = learn_structure(data, max_parents=3, **options)
        print(
            f"    {options or 'one climb'} falls short by {best - score_structure(data, found):.1f}"
        )
    if not QUICK and (causal := peer("causallearn.search.ScoreBased.ExactSearch")):
        # Its own score is for Gaussian data. It is handed ours for free, so only its search counts.
        costs = bic_costs(data)
        causal.bic_score_node = lambda _, child, parents: costs[child, frozenset(parents)]
        rows = np.zeros(data.shape)
        star = partial(causal.bic_exact_search, rows, use_k_cycle_heuristic=True, max_parents=3)
        seconds, (arcs, _) = on_one_core(star)
        found = [tuple(data.columns[list(arc)]) for arc in np.argwhere(arcs)]
        against("causal-learn's A*", ours, seconds, f"score {score_structure(data, found):.3f}")
    if MARKET_DATA and not QUICK:
        real = complete_states(Path(MARKET_DATA) / "data/vendor/cdx-ig-constituents.xlsx")
        for names in (25, 27):
            seconds, _ = on_one_core(partial(search, real.iloc[:, :names]))
            print(f"  CDX, the first {names} names: {seconds:.1f} s")


def bic_costs(data):
    codes, costs = np.array([column.cat.codes for _, column in data.items()]), {}
    for child, count in itertools.product(range(len(codes)), range(4)):
        for parents in itertools.combinations(set(range(len(codes))) - {child}, count):
            cells = np.ravel_multi_index(codes[[*parents, child]], [3] * (count + 1))
            counts = np.bincount(cells, minlength=3 ** (count + 1)).reshape(-1, 3)
            fit = (counts * np.log(counts.clip(1) / counts.sum(axis=1)[:, None].clip(1))).sum()
            costs[child, frozenset(parents)] = np.log(len(data)) * len(counts) - fit
    return costs


def agrum_model(network):
    if QUICK or not (agrum := peer("pyagrum")):
        return None, None
    with tempfile.TemporaryDirectory() as folder:
        network.save(path := str(Path(folder) / "network.bifxml"))
        return agrum, agrum.loadBN(path)


def em(data):
    print("\nEM, with a fifth of the values removed at random")
    gaps = data.mask(np.random.default_rng(0).random(data.shape) < 0.2)
    dag = learn_structure(data)
    fit = partial(fit_network, gaps, dag, missing="em", cpt="maximum-likelihood")
    ours, network = on_one_core(fit, 3)
    steps, reached = (network.metadata["em"][key] for key in ("steps", "log_likelihood"))
    print(f"  tables: {ours * 1e3:.0f} ms for {steps} steps, log-likelihood {reached:.2f}")
    agrum, model = agrum_model(network)
    if agrum:
        learner = agrum.BNLearner(gaps.astype(object).fillna("?"), model, ["?"])
        learner.setNumberOfThreads(1)
        learner.useSmoothingPrior(1e-6).useEM(1e-4)
        seconds, fitted = on_one_core(lambda: learner.learnParameters(model.dag()))
        engine, total = agrum.LazyPropagation(fitted), 0.0
        for _, row in gaps.iterrows():
            engine.setEvidence(row.dropna().to_dict())
            total += np.log(engine.evidenceProbability())
        against("pyAgrum", ours, seconds, f"{learner.EMnbrIterations()} steps, to {total:.2f}")

    ours, found = on_one_core(partial(learn_structure, gaps, missing="em"), 3)
    print(f"  structure: {ours * 1e3:.0f} ms; BIC, all values, {score_structure(data, found):.1f}")
    if not QUICK and (bnlearn := peer("pybnlearn")):
        bnlearn.set_seed(0)
        seconds, found = on_one_core(partial(bnlearn.structural_em, gaps))
        against("bnlearn", ours, seconds, f"BIC {score_structure(data, found.arcs):.1f}")


def likeliest(data):
    print("\nThe likeliest states on the best BIC network with 2 parents, given each name in turn")
    network = learn_network(data, search="exact", max_parents=2)
    agrum, model = agrum_model(network)
    cases = [
        ({name: "1"}, [other for other in network.nodes if other != name]) for name in network.nodes
    ]

    def theirs(evidence, over, count):
        engine = (agrum.VariableElimination if count else agrum.LazyPropagation)(model)
        engine.setNumberOfThreads(1)
        engine.setEvidence(evidence)
        if count is None:
            return 2 ** engine.mpeLog2Posterior()[1]
        engine.addJointTarget(set(over[:count]))
        return engine.jointPosterior(set(over[:count])).argmax()[1]

    def answers(evidence, over):
        try:
            return theirs(evidence, over, None) > 0
        except agrum.FatalError:
            return False

    def mine(evidence, over, count):
        _exact._plan.cache_clear()  # pyAgrum, too, plans each question afresh
        return network.most_probable(evidence, over=count and over[:count]).probability

    def each(ask, count):
        seconds, found = on_one_core(lambda: [ask(*case, count) for case in cases], 5)
        return seconds / len(cases), np.array(found)

    for count in (4, 8, 12, None):
        if agrum and count is None:
            cases = [case for case in cases if answers(*case)]
            print(
                f"  pyAgrum's most probable explanation fails on {len(data.columns) - len(cases)}"
            )
        if not cases:
            break
        ours, found = each(mine, count)
        print(f"  of {count or 'all'} names: {ours * 1e3:.2f} ms")
        if agrum:
            seconds, expected = each(theirs, count)
            against(
                "pyAgrum", ours, seconds, f"differs by {np.abs(found / expected - 1).max():.0e}"
            )
    if MARKET_DATA and not QUICK:
        for file in ("euro18/spreads.csv", "vendor/cdx-ig-constituents.xlsx"):
            regimes = learn(
                Path(MARKET_DATA) / "data" / file, estimator="regime-network", replicates=0
            )
            source = next(node for node in regimes.nodes if node not in regimes.hidden)
            seconds, _ = on_one_core(partial(stress, regimes, source, likeliest=True))
            print(f"  a whole stress, regime network of {len(regimes.nodes) - 1}: {seconds:.2f} s")


# Scale runs first, so that its peak memory is not a peer's.
PARTS = {
    part.__name__: part
    for part in (compiling, scale, bootstrap, quality, queries, exact, em, likeliest)
}


def main(wanted=()):
    if unknown := [name for name in wanted if name not in PARTS]:
        sys.exit(f"parts must be among {', '.join(PARTS)}; got {', '.join(unknown)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        name, data = main_data()
        print(f"Data: {name}, {data.shape[1]} names by {len(data):,} days; {os.cpu_count()} cores")
        first_calls()  # so that no timing below includes compiling or loading a kernel
        for name, part in PARTS.items():
            if name in wanted or not wanted:
                part(data)


if __name__ == "__main__":
    if sys.argv[1:] == ["--first-calls"]:
        first_calls()
    else:
        main(sys.argv[1:])
