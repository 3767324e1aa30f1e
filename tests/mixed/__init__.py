"""Seeded random models that mix the language's features, and the comparisons that are made on them.

| file | job | gains a feature as |
|---|---|---|
| `description.py` | A model as plain data, and its text. | A field. |
| `simulator.py` | Paths of a description. It shares no code with the package. | The field's meaning, or a law. |
| `measures.py` | The text of each measure, and its value on a path. | A class. |
| `models.py` | A description and its queries, from a seed. | A random choice. |
| `comparison.py` | The ways to ask for one number, and whether they agree. | A function in `WAYS`. |

`tests/benchmarks/mixed_models.py` runs many seeds.
"""
