import numpy as np

from cosimla_dsl.runtime.hash_table import HashTable, multipliers


def test_vectors_are_numbered_as_a_dict_would_while_the_table_grows():
    vectors = np.random.default_rng(0).integers(-8, 8, (5000, 3)) * 2**59
    table, numbers = HashTable(3, 1), {}
    found = np.concatenate([table.add(part) for part in np.array_split(vectors, 40)])
    assert found.tolist() == [numbers.setdefault(tuple(vector), len(numbers)) for vector in vectors]
    assert table.find(vectors + 1).max() == -1


def test_vectors_with_the_same_hash_stay_apart():
    first, second = multipliers(2)
    assert HashTable(2).add(np.array([[0, 0], [second, -first], [0, 0]])).tolist() == [0, 1, 0]
