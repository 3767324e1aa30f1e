"""A model and options in, a result out.

- `queries` answers queries by one or more plain runs, and `run` is one such run.
- `nested` first turns nested properties into sets of states.
- `proving` puts the proof that --prove asks for beside the answers.
- `course` simulates a time course.
- `inspection` gives a model's generated code, its matrix, or a sample path.
- `stages` holds what they share.
"""

from cosimla_dsl.driver.queries import solve_together

__all__ = ["solve_together"]
