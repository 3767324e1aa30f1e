"""Matrices as models: each way to save one, what is said of a faulty one, and the answers beside NumPy's."""

import io
import re
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmread, mmwrite
from scipy.linalg import expm

import cosimla_dsl
from cosimla_dsl import CosimlaError, from_matrix
from cosimla_dsl.ir import interpret
from cosimla_dsl.languages import parse, read_model
from cosimla_dsl.study import jobs

P = np.array([[0.5, 0.25, 0.25], [0, 0.2, 0.8], [0.75, 0.25, 0]])
ABC, NUMBERS = ["a", "b", "c"], ["1", "2", "3"]
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def saved(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return str(tmp_path / name)


def interpreted(model, codes):
    """The matrix that the model's rules give, in the order of these values of `s`."""
    matrix = np.zeros((len(codes), len(codes)))
    for row, code in enumerate(codes):
        for _, (target,), weight in interpret.each_transition(model, (code,), 0.0):
            matrix[row, codes.index(target)] += weight
    return matrix - np.diag(matrix.sum(axis=1)) * model.continuous


def assert_holds(model, expected, names):
    (variable,) = model.variables
    codes = [{name: code for code, name in variable.labels.items()}.get(name) for name in names]
    codes = codes if variable.labels else list(map(int, names))
    assert variable.initial == codes[0]
    np.testing.assert_allclose(interpreted(model, codes), expected, rtol=1e-13, atol=0)


def checked(path):
    return parse(read_model(path), "matrix").check()


def random_rates(size, seed):
    random = np.random.default_rng(seed)
    rates = random.random((size, size)) * (random.random((size, size)) < 0.5) + np.roll(np.eye(size), 1, axis=1)
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0.5,0.25,0.25\n0,0.2,0.8\n0.75,0.25,0\n", NUMBERS),
        ("a,b,c\n.5,.25,.25\n,.2,.8\n.75,.25,\n", ABC),
        ("a,1/2,1/4,1/4\nb,0,1/5,4/5\nc,3/4,1/4,0\n", ABC),
        ("Weather\n\nfrom/to;a;b;c\na;50%;25 %;25,0%\nb;;0,2;0,8\nc;0,75;0,25;0\n", ABC),
        ("a,b,c,from\n.5,.25,.25,a\n0,.2,.8,b\n.75,.25,0,c\n", ABC),
        (",c,a,b\na,.25,.5,.25\nb,.8,0,.2\nc,0,.75,.25\n", ABC),
        ('"a","b","c"\n"a",.5,.25,.25\n"b",0,.2,.8\n"c",.75,.25,0\n', ABC),
        ('"","V1","V2","V3"\n"1",.5,.25,.25\n"2",0,.2,.8\n"3",.75,.25,0\n', NUMBERS),
        (",a,b,c\n0,.5,.25,.25\n1,0,.2,.8\n2,.75,.25,0\n", ABC),
        (",0,1,2\n0,.5,.25,.25\n1,0,.2,.8\n2,.75,.25,0\n", ["0", "1", "2"]),
        ("0,1,2\n.5,.25,.25\n0,.2,.8\n.75,.25,0\n", ["0", "1", "2"]),
        ("stock,20,0,10\n20,.5,.25,.25\n0,0,.2,.8\n10,.75,.25,0\n", ["20", "0", "10"]),
        (",very.wet,X2b,if\nvery wet,.5,.25,.25\n2b,0,.2,.8\nif,.75,.25,0\n", ["very wet", "2b", "if"]),
        (",,\n,,s,i,r\n,s,.5,.25,.25\n,i,0,.2,.8\n,r,.75,.25,0\n", ["s_", "i", "r"]),
    ],
)
def test_csv_layouts(tmp_path, text, names):
    assert_holds(checked(saved(tmp_path, "m.csv", text)), P, names)


def test_every_format_gives_the_matrix_that_was_saved(tmp_path):
    rates = random_rates(7, 1)
    symmetric = np.array([[-3, 1, 2], [1, -1, 0], [2, 0, -2]])
    writers = {
        "array.mtx": lambda path, matrix: mmwrite(path, matrix),
        "sparse.mtx": lambda path, matrix: mmwrite(path, sparse.coo_array(matrix)),
        "dense.npz": np.savez,
        "sparse.npz": lambda path, matrix: sparse.save_npz(path, sparse.csc_array(matrix)),
        "plain.csv": lambda path, matrix: np.savetxt(path, matrix, delimiter=","),
    }
    for matrix in (rates, np.eye(7) + rates / 8, symmetric):
        for name, write in writers.items():
            write(str(tmp_path / name), matrix)
            assert_holds(checked(str(tmp_path / name)), matrix, [str(k + 1) for k in range(len(matrix))])


def test_duplicates_are_added(tmp_path):
    path = saved(tmp_path, "m.mtx", f"{BANNER}2 2 3\n1 2 0.5\n1 2 0.5\n2 1 1")
    assert_holds(checked(path), [[0, 1], [1, 0]], ["1", "2"])


def test_python_objects():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(P, index=ABC, columns=ABC)[["c", "a", "b"]]
    fractions = [[Fraction(entry) for entry in row] for row in P]
    for model, names in [
        (from_matrix(frame), ABC),
        (from_matrix(pd.DataFrame(P)), NUMBERS),
        (from_matrix(fractions), NUMBERS),
        (from_matrix(sparse.lil_matrix(P), names=ABC), ABC),
    ]:
        assert_holds(jobs.checked(model._base), P, names)


def test_rates_of_very_different_sizes_keep_their_digits():
    rates = 10.0 ** np.random.default_rng(2).integers(-12, 7, (9, 9)) * (1 - np.eye(9))
    rates[0] = np.minimum(rates[0], 1e-12)
    rates -= np.diag(rates.sum(axis=1))
    model = jobs.checked(from_matrix(rates)._base)
    assert not model.warnings
    assert_holds(model, rates, [str(k + 1) for k in range(9)])
    rates[0, 0] *= 2
    with pytest.raises(CosimlaError, match="row 1 adds up to -8e-12"):
        from_matrix(rates)


@pytest.mark.parametrize(
    ("name", "text", "pattern"),
    [
        ("m.csv", "0.5,0.3\n0.5,0.7\n", "m.csv:1: row 1 adds up to 0.8.*transposed"),
        ("m.csv", "-1,2\n1,-2\n", "not 0.*transposed"),
        ("m.csv", ",a,b\na,0.5,0.5\nb,0.33,0.66\n", r"m.csv:3: row 2 \(`b`\) adds up to 0.99.*rounded"),
        ("m.csv", "a,b\n50,50\n10,90\n", "percentages"),
        ("m.csv", "a,b\n5,3\n1,9\n", "counts"),
        ("m.csv", "a,b\n,3\n2,\n", "diagonal is missing"),
        ("m.csv", "a,b\n0.5,0.5\n0,0\n", "1 on the diagonal"),
        ("m.csv", "1.5,-0.5\n0.5,0.5\n", "row 1, column 2 holds -0.5, which is negative"),
        ("m.csv", "1,-1\n-2,2\n", "signs"),
        ("m.csv", "0.5,0.5\nnan,1\n", "m.csv:2: row 2, column 1 holds nan"),
        ("m.csv", "0.5,0.5,0\n0.5,0.5\n0,0,1\n", "m.csv:2: this row has 2 cells"),
        ("m.csv", "subject,time,state\n1,0,ill\n1,2,well\n2,0,ill\n2,1,ill\n", "not square.*--data"),
        ("m.csv", ",a,b\na,0,1\nc,1,0\n", "column `b` has no row"),
        ("m.csv", "a,a\n0,1\n1,0\n", "name of an earlier row"),
        ("m.mtx", f"{BANNER}2 2 2\n1 2 1\n2 1 0.5\n", "m.mtx:4: row 2 adds up to 0.5"),
        ("m.mtx", f"{BANNER}2 2 2\n1 2 1\n2 1 1,5\n", "m.mtx:4: `1,5` is not a number"),
        ("m.mtx", f"{BANNER}2 3 1\n1 2 1\n", "not square"),
        ("m.mtx", f"{BANNER}2 2 2\n1 2 1\n", "cannot read"),
        ("m.mtx", f"{BANNER}% transition rates\n% row n\n2 2 2\n1 1 -2\n1 2 1\n", "truncated"),
        ("m.npz", "0,1\n1,0\n", "save_npz"),
    ],
)
def test_a_faulty_matrix_gets_its_cause(tmp_path, name, text, pattern):
    with pytest.raises(CosimlaError) as caught:
        cosimla_dsl.load(saved(tmp_path, name, text))
    assert re.search(pattern, str(caught.value), re.DOTALL)


def test_objects_are_never_unpickled(tmp_path):
    np.savez(tmp_path / "m.npz", np.array([[1]], dtype=object))
    with pytest.raises(CosimlaError, match="pickled"):
        cosimla_dsl.load(tmp_path / "m.npz")


def test_a_small_gap_is_closed_with_a_warning():
    assert from_matrix([[1, 1e-20], [0.5, 0.5]]).check() == ()
    assert "rounding" in from_matrix(np.full((3, 3), 0.333333)).check()[0]
    assert "row 1" in from_matrix([[1 - 1e-10, 1e-12], [0.5, 0.5]]).check()[0]


def test_what_is_emitted_reads_back(tmp_path):
    names = ["very wet", 'k"\n', "source"]
    model = from_matrix(P, names)
    text = model.emit("matrix")
    np.testing.assert_array_equal(mmread(io.StringIO(text)).toarray(), P)
    assert_holds(checked(saved(tmp_path, "m.mtx", text)), P, names)
    written = cosimla_dsl.loads(model.emit("chain", query="x = mean(s == very_wet)"))
    assert_holds(jobs.checked(written._base), P, ["very_wet", "k", "source"])
    assert "very wet" in model.emit("dot")


def test_answers_agree_with_numpy_and_replay(tmp_path):
    rates = np.zeros((7, 7))
    rates[:6, :6], rates[6] = random_rates(6, 3), [1, 0, 0, 0, 0, 0, -1]  # no state leads to the last
    queries = ["law", "soon = mean(s == 2 at 0.5)", "wait from true = total(1 until s == 2)"]
    result = from_matrix(rates).solve(query=queries, seed=1)
    others = [0, 2, 3, 4, 5, 6]
    waits = np.insert(np.linalg.solve(-rates[np.ix_(others, others)], np.ones(6)), 1, 0)
    np.testing.assert_allclose(result["law"].probabilities, expm(200 * rates)[0, :6], rtol=1e-9)
    np.testing.assert_allclose(result["soon"].value, expm(0.5 * rates)[0, 1], rtol=1e-8)
    np.testing.assert_allclose(result["wait"].value, waits, rtol=1e-12)
    cosimla_dsl.save_record(result, tmp_path / "run.json")
    assert cosimla_dsl.replay(tmp_path / "run.json").agrees
