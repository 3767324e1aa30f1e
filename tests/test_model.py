import pickle
import tracemalloc
from importlib.resources import files

import numpy as np
import pytest

import cosimla_dsl
from cosimla_dsl import CosimlaError, UsageError, collector


def test_solve_gives_what_the_command_prints(queue_model, queue_file, cosimlac):
    result = queue_model.solve(estimator="cosimla", params={"rho": 0.7}, paths=2000, seed=1)
    printed = cosimlac(queue_file, "--estimator=cosimla", "--set=rho=0.7", "--paths=2e3", "--seed=1", "--json").json
    returned = result.to_dict()
    del printed["work"]["seconds"], returned["work"]["seconds"]
    assert printed == returned
    length = result["length"]
    assert length.low < length.value < length.high
    assert abs(length.value - 7 / 3) < 4.5 * length.stderr < 0.1


def test_a_result_acts_as_a_mapping_and_can_be_pickled(queue_model):
    result = queue_model.solve(paths=100, seed=1)
    assert list(result) == ["length", "idle"]
    assert "idle" in result
    assert pickle.loads(pickle.dumps(result)) == result
    with pytest.raises(KeyError, match="did you mean `length`") as caught:
        result["lenght"]
    assert isinstance(caught.value, CosimlaError)


def test_a_result_shows_as_a_table(queue_model):
    result = queue_model.solve(paths=100, seed=1)
    assert str(result).split()[:4] == ["query", "value", "95%", "interval"]
    assert result._repr_html_().count("<tr>") == 3


def test_a_distribution_is_made_of_arrays(queue_model):
    law = queue_model.solve(query="law = distribution(n)", paths=20_000, seed=1)["law"]
    assert np.array_equal(law.values, np.arange(11))
    assert law.names == ("n",)
    assert np.abs(law.probabilities - 0.2 * 0.8**law.values).sum() < 2.5 * law.tv_error < 0.05


def test_the_matrix_holds_the_rates_on_the_truncation_set(queue_model):
    matrix, states = queue_model.matrix(params={"M": 2})
    order = np.argsort(states[:, 0])
    assert states[order].tolist() == [[0], [1], [2]]
    expected = [[-0.8, 0.8, 0], [1, -1.8, 0.8], [0, 1, -1.8]]
    np.testing.assert_allclose(matrix.toarray()[np.ix_(order, order)], expected, rtol=1e-15)
    assert queue_model.variables() == ("n",)


def test_a_sample_path_follows_the_rules(queue_model):
    times, states = queue_model.simulate(20_000, seed=1)
    assert (times[0], states[0, 0], len(times)) == (0, 0, 20_001)
    assert set(np.diff(states[:, 0])) == {-1, 1}
    holding = np.diff(times)[states[:-1, 0] > 0]
    assert abs(1.8 * holding.mean() - 1) < 4.5 / np.sqrt(len(holding)) < 0.04
    assert np.array_equal(states, queue_model.simulate(20_000, seed=1).states)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda model: model.solve(params=[1]),
        lambda model: model.solve(params={"rho": None}),
        lambda model: model.solve(params={"nothing": 1}),
        lambda model: model.solve(query=3),
        lambda model: model.solve(props=3),
        lambda model: model.solve(progress="yes"),
        lambda model: model.solve(set={"rho": 1}),
        lambda model: model.simulate(-1),
        lambda model: model.emit("c"),
        lambda model: model.sweep(["rho"]),
        lambda model: cosimla_dsl.load(None),
        lambda model: cosimla_dsl.loads(b"ctmc a"),
        lambda model: cosimla_dsl.save_record(model, "run.json"),
    ],
)
def test_misuse_is_a_usage_error(queue_model, misuse):
    with pytest.raises(UsageError):
        misuse(queue_model)


def test_a_syntax_error_shows_on_loading():
    with pytest.raises(CosimlaError, match=r"model\.chain:2:\d+: error"):
        cosimla_dsl.loads("ctmc a\nstate state")


def test_each_public_name_is_there_and_typed():
    assert all(getattr(cosimla_dsl, name).__name__ == name for name in cosimla_dsl.__all__)
    assert files("cosimla_dsl").joinpath("py.typed").is_file()


def test_an_answer_is_a_number(queue_model):
    answer = queue_model.solve(steps=1e5, seed=1)["length"]
    assert float(answer) == answer.value


def test_a_model_lists_its_parameters(queue_model):
    assert queue_model.parameters() == {"rho": 0.8, "M": 10}
    assert queue_model.parameters(params={"rho": "1 / 2"})["rho"] == 0.5


def test_variance_is_not_reserved():
    text = "dtmc m state variance in 0..1 let spread = variance rule r prob 1: variance = 1 - variance"
    assert cosimla_dsl.loads(text).solve(query="x = variance(spread)")["x"].value == pytest.approx(0.25)
    own = "dtmc m state x in 0..1 let variance(y) = y + 7 rule r prob 1: x = 1 - x"
    assert cosimla_dsl.loads(own).solve(query="y = mean(variance(x))")["y"].value == pytest.approx(7.5)


def test_a_run_frees_its_memory_without_the_collector_of_cycles(queue_model):
    settings = {"params": {"M": 20_000}, "estimator": "cosimla", "seed": 1}
    queue_model.solve(**settings)  # imports and caches
    with collector.paused():
        tracemalloc.start()
        queue_model.solve(**settings)
        left, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert left < peak / 10
