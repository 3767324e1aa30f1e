"""The exact likelihood of some rows, and its gradient. docs/how-it-works/likelihood.md gives the method.

- `variants`: the checked and sliced model, for each value of the covariates that shape it.
- `splitting`, `problem`: the rows that share one set of states.
- `formulas`, `draws`: expressions and the masses of draws, in many states and under many conditions at once.
- `moves`, `chain`: the moves from any states, and a growing set of states with the weights of its edges.
- `looks`: the states that each row allows.
- `itinerary`, `forest`: time as legs with constant rates, and the rows as a forest of legs and looks.
- `arithmetic`, `generators`, `uniformisation`, `squaring`: laws carried along legs, and their adjoints.
- `columns`, `compiled_columns`: the inner loops of uniformisation.
- `filtering`, `long_run`: the probabilities of the rows on one set of states. `passes` and `stationary` serve them.
- `part`: grows the set until what lies outside it does not matter.
- `comparison`: the counts that the fitted model expects, beside those in the data.
"""
