"""Small models answered with the interpreter and dense linear algebra, with no compiled code."""

import numpy as np
import pytest

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.ir.interpret import evaluate, transitions
from cosimla_dsl.languages import parse


def document(text, props=None, prism=False):
    format = "prism" if prism or props is not None else "chain"
    return parse(Source(f"m.{format}", text), format, props and Source("m.props", props))


def checked(text, params=None, queries=(), **options):
    return document(text, **options).check(params, queries)


def refusal(*arguments, **options):
    with pytest.raises(CosimlaError) as caught:
        checked(*arguments, **options)
    return caught.value


def chain(model):
    """The reachable states, and the matrix of rates or probabilities."""
    states, entries = [model.initial], []
    places = {model.initial: 0}
    for row, state in enumerate(states):
        for _, target, weight in transitions(model, state):
            if places.setdefault(target, len(states)) == len(states):
                states.append(target)
            entries.append((row, places[target], weight))
    matrix = np.zeros((len(states), len(states)))
    for row, column, weight in entries:
        matrix[row, column] += weight
    if not model.continuous:
        matrix /= np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)
    return states, matrix


def _closure(edges):
    reach = (edges > 0) | np.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        reach = reach.astype(float) @ reach > 0
    return reach


def _accumulated(matrix, inside, source):
    """What a path from each state collects before it leaves `inside`."""
    generator = matrix - np.diag(matrix.sum(axis=1))
    found = np.zeros(len(matrix))
    found[inside] = np.linalg.solve(-generator[np.ix_(inside, inside)], source[inside])
    return found


def _mean(matrix, reward):
    reach = _closure(matrix)
    recurrent = (reach <= reach.T).all(axis=1)
    means = np.zeros(len(matrix))
    for members in np.unique(reach[recurrent], axis=0):
        block = matrix[np.ix_(members, members)]
        system = block - np.diag(block.sum(axis=1))
        system[:, 0] = 1
        means[members] = np.linalg.solve(system.T, np.eye(len(block))[0]) @ reward[members]
    return (means + _accumulated(matrix, ~recurrent, matrix @ means))[0]


def _measure(kind, matrix, first, second=None):
    if kind == "mean":
        return _mean(matrix, first)
    target, failed = (first > 0, second > 0) if kind == "reach" else (second > 0, np.zeros(len(matrix), dtype=bool))
    reach = _closure(matrix * ~(target | failed)[:, None])
    hopeful = reach[:, target].any(axis=1)
    if kind == "reach":
        return (target + _accumulated(matrix, hopeful & ~target, matrix @ target))[0]
    return _accumulated(matrix, reach[0] & ~target, first)[0] if hopeful[reach[0]].all() else np.inf


def answers(model):
    states, matrix = chain(model)
    known = {}
    for node in ir.walk(*(query.value for query in model.queries)):
        if isinstance(node, ir.Measure):
            columns = [np.array([float(evaluate(model, arg, state)) for state in states]) for arg in node.args]
            known[node] = float(_measure(node.kind, matrix, *columns))
    return {query.name: evaluate(model, query.value, known=known) for query in model.queries}
