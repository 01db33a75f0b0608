"""Network scores, and the kernels that score a family with each possible extra parent at once.

Every score of a node with r states and q parent configurations has the form

    sum over cells of f(count) - sum over configurations of g(count) - penalty (r - 1) q

and the kernel looks f and g up in a table.

Each (node, state) is a column with one bit for each row. A cell of a family's table is the list
of the non-zero words of its rows' bits, so empty cells cost nothing however many parents there
are. Each node's commonest state is coded 0, and rows that are 0 throughout are only counted.
One last node with a single state stands for "no extra parent".

For a user's own score the kernel calls back to Python, so every search treats it as a built-in one.
"""

from __future__ import annotations

import ctypes
import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from bncredit._core.checks import check_choice, check_number, import_class, list_names
from bncredit._core.kernels import inner_kernel, intrinsic, lean_kernel
from bncredit._core.vectors import (
    LANES,
    LOOK_UPS,
    count_lanes,
    filled_lanes,
    look_up_lanes,
    sum_lanes,
    transpose_bits,
)
from bncredit.bayesnet._data import MOST_TABLE_CELLS, Coded
from bncredit.errors import InputError

# How the Dirichlet prior is spread over a family's cells.
NO_PRIOR, ONE_EACH, OVER_ALL, OVER_SEEN = range(4)
# For each score, its prior and its penalty for one free parameter given the number of rows.
SCORES: dict[str, tuple[int, Callable[[int], float]]] = {
    "bic": (NO_PRIOR, lambda rows: math.log(rows) / 2),
    "bds": (OVER_SEEN, lambda rows: 0.0),
    "bdeu": (OVER_ALL, lambda rows: 0.0),
    "k2": (ONE_EACH, lambda rows: 0.0),
    "aic": (NO_PRIOR, lambda rows: 1.0),
    "log-likelihood": (NO_PRIOR, lambda rows: 0.0),
}
_TABLE_ROWS = 256
_TABLE_ENTRIES = 4_000_000
MOST_ROWS_BY_STATES = 500_000_000
ALL_BITS = np.uint64(2**64 - 1)
_COPIES = 4  # a resample seldom holds a row more often
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


class FamilyScore(Protocol):
    """A score of your own: a graph's is the sum of its families'. Give it as any `score`.

    It need not derive from this class. For ges it also needs the attribute `equivalent = True`,
    your word that equivalent graphs score the same.

    It serves hill-climb, tabu, exact and ges, and `missing="em"` if it is on the scale of a
    log-likelihood. It is called once for each family in a climb, perhaps from several threads at
    once. An exception, or a result that is not finite, is an error that names the family. Results
    name the object by its own `repr`, or else by its class.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from bncredit.bayesnet import learn_structure
    >>> class Hits:
    ...     def family_score(self, child, parents, counts):
    ...         return counts.max(axis=-1).sum() - counts.size
    >>> learn_structure(pd.DataFrame({"A": [0, 1] * 9, "B": [1, 0] * 9}), score=Hits()).arcs
    (('A', 'B'),)
    """

    def family_score(
        self, child: str, parents: tuple[str, ...], counts: NDArray[np.int64]
    ) -> float:
        """A finite number, higher for better. `counts` holds the rows in each cell of the family,
        with an axis for each of `parents` and a last one for `child`."""


def resolve_score(score: str | FamilyScore) -> tuple[str, FamilyScore | None]:
    """A score's name in results and, unless it is built in, the object that computes it."""
    if isinstance(score, str) and ":" not in score:
        return check_choice("score", score, SCORES), None
    custom: Any = import_class(score, "score") if isinstance(score, str) else score
    if isinstance(custom, type):
        try:
            custom = custom()
        except Exception as error:
            raise InputError(f"cannot construct score {custom.__name__!r}: {error!r}") from error
    if not callable(getattr(custom, "family_score", None)):
        raise InputError(
            f"score must be one of {', '.join(SCORES)}, or have family_score(child, parents, "
            f"counts); got {score!r}"
        )
    if isinstance(score, str):
        return score, custom
    # The default repr holds an address, which would differ from run to run.
    return (
        type(custom).__name__ if type(custom).__repr__ is object.__repr__ else repr(custom)
    ), custom


class Score(NamedTuple):
    """A score for the kernel. `table[key, count]` is f or g. With a prior, row 0 is zero."""

    prior: int
    prior_size: float
    penalty: float
    table: NDArray[np.float64]
    callback: int = 0  # the address of a function that stands in for `score_family`


def make_score(name: str, rows: int, prior_size: float) -> Score:
    """The named score for data of so many rows."""
    prior, penalty = SCORES[check_choice("score", name, SCORES)]
    prior_size = check_number("prior_size", prior_size, 1e-6, 1e6)
    # Rounded up, so that folds and windows of about the same length share a table.
    length = rows // 200 * 200 + 200
    return Score(prior, prior_size, penalty(rows), _table(prior, prior_size, length))


@lru_cache(maxsize=4)
def _table(prior: int, prior_size: float, length: int) -> NDArray[np.float64]:
    counts = np.arange(length, dtype=float)
    if prior == NO_PRIOR:
        # NumPy's logarithm differs in the last bit between processors, and SciPy is slow to load.
        return np.array([[0.0, *(count * math.log(count) for count in range(1, length))]])
    keys = np.arange(1.0, max(2, min(_TABLE_ROWS, _TABLE_ENTRIES // length)))
    imaginary = keys if prior == ONE_EACH else prior_size / keys
    table = np.zeros((len(keys) + 1, length))
    # log Gamma(a + n) - log Gamma(a) is the sum of log(a + i) for i below n.
    np.cumsum(np.log(imaginary[:, None] + counts[:-1]), axis=1, out=table[1:, 1:])
    return table


class Rows(NamedTuple):
    """The data, laid out for `pack_rows`."""

    first: NDArray[np.int64]  # each node's first column, then the number of columns
    active: NDArray[np.int64]  # the rows that are not 0 throughout
    marks: NDArray[np.uint64]  # (column // LANES, active row): a bit for each column that it is in
    total: int


class Counter(NamedTuple):
    """One thread's working arrays."""

    first: NDArray[np.int64]
    owner: NDArray[np.uint32]  # each column's node
    sizes: NDArray[np.int64]  # words in use, rows that are 0 throughout, words allocated
    bits: NDArray[np.uint64]  # (column // LANES, word, column % LANES), flat
    words: NDArray[np.int64]  # two alternating lists of the cells' words,
    masks: NDArray[np.uint64]  # their bits,
    starts: NDArray[np.int64]  # and where each cell starts in them
    groups: NDArray[np.int64]  # each parent configuration's first cell
    counts: NDArray[np.uint32]  # (cell or configuration, column)
    offsets: NDArray[np.uint32]  # (f or g, column): where its row of the score's table starts
    sums: NDArray[np.float64]
    seen: NDArray[np.uint32]  # for each column, the configurations that occur in it
    values: NDArray[np.float64]  # the family's score with each extra parent
    family: NDArray[np.int64]  # the one that a callback is asked about


def lay_out(data: Coded) -> Rows:
    """Number the columns, with each node's commonest state first."""
    arity = np.append(data.arity, 1)
    first = np.concatenate([[0], np.cumsum(arity)])
    if data.rows * first[-1] > MOST_ROWS_BY_STATES:
        raise InputError(
            f"rows times states of all nodes must be at most {MOST_ROWS_BY_STATES:,}; "
            f"got {data.rows:,} times {first[-1] - 1:,}"
        )
    commonest = np.array([np.bincount(row).argmax() for row in data.codes], dtype=np.int32)
    # With like rows side by side, a cell spans fewer words. NumPy sorts 16 bits fastest.
    unusual = (data.codes != commonest[:, None]).sum(axis=0, dtype=np.uint16)
    active = np.argsort(unusual, kind="stable")[np.count_nonzero(unusual == 0) :]
    marks = np.zeros((-(-first[-1] // LANES), len(active)), dtype=np.uint64)
    _mark_rows(data.codes.take(active, axis=1), commonest, first, marks)
    return Rows(first, active, marks, data.rows)


@lean_kernel
def _mark_rows(codes: NDArray, commonest: NDArray, first: NDArray, marks: NDArray) -> None:
    for node in range(len(first) - 1):
        for row in range(codes.shape[1]):
            column = first[node]
            if node < len(codes):
                code = codes[node, row]
                column += (code != commonest[node]) * (code + (code < commonest[node]))
            marks[np.uint64(column >> 6), row] |= np.uint64(1) << np.uint64(column & 63)


def make_counter(rows: Rows) -> Counter:
    """Arrays large enough for any family. Only the part that is used takes up memory."""
    width = -(-int(rows.first[-1]) // LANES) * LANES
    cells = rows.total + 2
    return Counter(
        first=rows.first,
        owner=np.repeat(np.arange(len(rows.first) - 1, dtype=np.uint32), np.diff(rows.first)),
        sizes=np.array([0, 0, _words(rows.total)], dtype=np.int64),
        bits=np.empty(width * _words(rows.total), dtype=np.uint64),
        words=np.empty((2, cells), dtype=np.int64),
        masks=np.empty((2, cells), dtype=np.uint64),
        starts=np.empty((2, cells + 1), dtype=np.int64),
        groups=np.empty(cells, dtype=np.int64),
        counts=np.empty((2 * cells, width), dtype=np.uint32),
        offsets=np.zeros((2, width), dtype=np.uint32),
        sums=np.empty((2, width)),
        seen=np.zeros(width, dtype=np.uint32),
        values=np.empty(len(rows.first) - 1),
        family=np.empty(len(rows.first), dtype=np.int64),
    )


@contextmanager
def calling_back(custom: FamilyScore, data: Coded, counter: Counter) -> Iterator[Score]:
    """The kernel's form of a user's score. An error cannot cross the kernel, so after one every
    family scores 0, which ends the search, and it is raised on leaving."""
    failures: list[BaseException] = []
    arity = data.arity.tolist()

    @cache
    def term(child: int, *parents: int) -> float:
        shape = [arity[member] for member in (*parents, child)]
        if math.prod(shape) > MOST_TABLE_CELLS:
            return -math.inf
        cells = np.ravel_multi_index(tuple(data.codes[[*parents, child]]), shape)
        counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
        names = tuple(data.nodes[parent] for parent in parents)
        try:
            value = custom.family_score(data.nodes[child], names, counts)
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise ValueError(f"it must give a finite number; got {value!r}")
        except Exception as error:
            raise InputError(
                f"the score {type(custom).__name__} failed for {data.nodes[child]} with "
                f"{f'parents {list_names(names)}' if names else 'no parents'}: {error!r}"
            ) from error
        return float(value)

    def fill(size: int, low: int) -> None:
        try:
            counter.values[:] = 0
            if not failures:
                *parents, child = counter.family[:size].tolist()
                counter.values[-1] = term(child, *parents)
                for extra in range(low, len(arity)):
                    if extra != child and extra not in parents:
                        counter.values[extra] = term(child, *sorted([*parents, extra]))
        except BaseException as error:
            failures.append(error)
            counter.values[:] = 0

    callback = _CALLBACK(fill)
    address = ctypes.cast(callback, ctypes.c_void_p).value
    yield Score(NO_PRIOR, 1.0, 0.0, np.zeros((1, 1)), address or 0)
    if failures:
        raise failures[0]


def _words(rows: int) -> int:
    return (rows + _COPIES) // 64 + 1


@intrinsic(lambda address, size, low: _CALLBACK(address)(size, low))
def _call_back(_: Any, address: Any, size: Any, low: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@inner_kernel
def table_keys(prior: int, states: int, possible: float, seen: int) -> tuple[float, float]:
    """The table's rows for f and g, given the numbers of parent configurations."""
    if prior == NO_PRIOR:
        return 0.0, 0.0
    if prior == ONE_EACH:
        return 1.0, float(states)
    spread = possible if prior == OVER_ALL else float(seen)
    return spread * states, spread


@inner_kernel
def prior_count(prior: int, prior_size: float, key: float) -> float:
    """The imaginary count that a row of the table stands for."""
    return key if prior == ONE_EACH else prior_size / key


@inner_kernel
def pack_rows(rows: Rows, repeats: NDArray, counter: Counter) -> None:
    """Set the bits for a sample that holds each row `repeats[row]` times."""
    used = 0
    for block in range(len(rows.marks)):
        bits, marks, used = counter.bits[block * counter.sizes[2] * LANES :], rows.marks[block], 0
        for i in range(len(marks)):
            count = repeats[np.uint64(rows.active[i])]
            # Later rows overwrite what is too much, which is quicker than a loop of unknown length.
            for copy in range(_COPIES):
                bits[np.uint64(used + copy)] = marks[i]
            for copy in range(_COPIES, count):
                bits[np.uint64(used + copy)] = marks[i]
            used += count
        for row in range(used, (used + 63) & -64):
            bits[row] = 0
        for word in range(0, used, 64):
            transpose_bits(bits, word)
    counter.sizes[0] = (used + 63) >> 6
    counter.sizes[1] = rows.total - used


@inner_kernel
def score_family(counter: Counter, score: Score, family: NDArray, size: int, low: int) -> None:
    """Fill `counter.values[low:]` with the score of a family given each extra parent.

    `family[:size]` holds the parents and then the child. The last value is the family's own
    score, and those of its members mean nothing.
    """
    if score.callback:
        for member in range(size):
            counter.family[member] = family[member]
        _call_back(score.callback, size, low)
        return
    cells, configurations = _split_cells(counter, family, size)
    _count_cells(counter, cells, configurations, low)
    first, owner, counts, values = counter.first, counter.owner, counter.counts, counter.values
    states = first[family[size - 1] + 1] - first[family[size - 1]]
    possible = 1.0
    for member in range(size - 1):
        possible *= first[family[member] + 1] - first[family[member]]
    penalty = score.penalty * (states - 1) * possible
    for node in range(np.uint64(low), np.uint64(len(values))):
        values[node] = -penalty * (first[1:][node] - first[node])
    if score.prior != NO_PRIOR:
        _choose_rows(counter, score, cells, configurations, states, possible, low)

    table, offsets, sums, width = score.table, counter.offsets, counter.sums, counts.shape[1]
    for column in range(first[low] // LOOK_UPS * LOOK_UPS, len(owner), LOOK_UPS):
        look_up_lanes(table, offsets[0], counts, width, column, 0, cells, sums[0])
        look_up_lanes(
            table, offsets[1], counts, width, column, cells, cells + configurations, sums[1]
        )
    for column in range(np.uint64(first[low]), np.uint64(len(owner))):
        values[owner[column]] += sums[0, column] - sums[1, column]


@inner_kernel
def _split_cells(counter: Counter, family: NDArray, size: int) -> tuple[int, int]:
    """Split the rows by each node of `family[:size]` in turn, the child last.

    Returns the numbers of cells and of parent configurations. The first cell is kept even if
    it is empty, since the rows that are 0 throughout belong to it.
    """
    first, bits, groups = counter.first, counter.bits, counter.groups
    stride = counter.sizes[2] * LANES
    side = size & 1
    for word in range(counter.sizes[0]):
        counter.words[side, word] = word
        counter.masks[side, word] = ALL_BITS
    counter.starts[side, 0] = 0
    counter.starts[side, 1] = counter.sizes[0]
    cells = configurations = 1
    for member in range(size):
        words, masks, starts = counter.words[side], counter.masks[side], counter.starts[side]
        side = 1 - side
        new_words, new_masks = counter.words[side], counter.masks[side]
        new_starts = counter.starts[side]
        node = family[member]
        configurations, cells, end = cells, 0, np.uint64(0)
        new_starts[0] = 0
        for cell in range(configurations):
            groups[cell] = cells
            for column in range(first[node], first[node + 1]):
                base = column // LANES * stride + column % LANES
                before = end
                for i in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
                    mask = masks[i] & bits[np.uint64(base + words[i] * LANES)]
                    new_words[end] = words[i]
                    new_masks[end] = mask
                    end += np.uint64(mask != 0)
                cells += int((end > before) | (cells == 0))
                new_starts[np.uint64(cells)] = end
    groups[configurations] = cells
    return cells, configurations


@inner_kernel
def _count_cells(counter: Counter, cells: int, configurations: int, low: int) -> None:
    """Count each cell's rows, then each configuration's, in every column from node `low` on."""
    first, counts, groups = counter.first, counter.counts, counter.groups
    words, masks, starts = counter.words[0], counter.masks[0], counter.starts[0]
    width = counts.shape[1]
    for block in range(first[low] // LANES, width // LANES):
        base = block * counter.sizes[2]
        for cell in range(cells):
            at = cell * width + block * LANES
            count_lanes(
                counter.bits, base, words, masks, starts[cell], starts[cell + 1], counts, at
            )
        for group in range(configurations):
            sum_lanes(counts, width, block * LANES, groups[group], groups[group + 1], cells + group)
    for node in range(low, len(first) - 1):
        counts[0, first[node]] += counter.sizes[1]
        counts[cells, first[node]] += counter.sizes[1]


@inner_kernel
def _choose_rows(
    counter: Counter,
    score: Score,
    cells: int,
    configurations: int,
    states: int,
    possible: float,
    low: int,
) -> None:
    """Point each column at its rows of the score's table, or add its terms if there are none."""
    first, counts, seen = counter.first, counter.counts, counter.seen
    keys, length = score.table.shape
    if score.prior == OVER_SEEN:
        for block in range(first[low] // LANES, counts.shape[1] // LANES):
            filled_lanes(
                counts, counts.shape[1], block * LANES, cells, cells + configurations, seen
            )
    for node in range(low, len(counter.values)):
        left, right = np.uint64(first[node]), np.uint64(first[node + 1])
        occurring, column = 0, left
        while column < right:
            occurring += seen[column]
            column += np.uint64(1)
        pair = table_keys(score.prior, states, possible * (right - left), occurring)
        for part in range(2):
            key = pair[part]
            if key >= keys:
                start, stop = (cells, cells + configurations) if part else (0, cells)
                imaginary = prior_count(score.prior, score.prior_size, key)
                terms = _beyond_table(counts, start, stop, left, right, imaginary)
                counter.values[node] += -terms if part else terms
                key = 0.0
            column = left
            while column < right:
                counter.offsets[part, column] = int(key) * length
                column += np.uint64(1)


@inner_kernel
def _beyond_table(
    counts: NDArray, start: int, stop: int, left: np.uint64, right: np.uint64, imaginary: float
) -> float:
    """Sum log Gamma(imaginary + count) - log Gamma(imaginary) over a block of `counts`."""
    total, product, filled = 0.0, 1.0, 0
    for row in range(start, stop):
        for column in range(left, right):
            count = counts[row, column]
            filled += count > 0
            if count > 16:
                total += math.lgamma(imaginary + count) - math.lgamma(imaginary + 1)
            else:
                for i in range(1, count):
                    product *= imaginary + i
                if product > 1e150:
                    total += math.log(product)
                    product = 1.0
    return total + math.log(product) + filled * math.log(imaginary)
