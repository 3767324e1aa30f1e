"""Sums over sojourns, from the chain of one tagged job.

That chain's state is the model's counts, the job's place, and the number of jobs ahead of it there. The job's sojourn
is the time until the chain is absorbed, and the way in which it is absorbed says which rule ended it. It starts from
the law of the counts weighted by the rate at which jobs enter, which is their Palm law.

| file | job |
|---|---|
| `values` | Expressions in many states at once. |
| `schedule` | The rules that matter, and the stretches of time in which they are constant. |
| `counts` | A growing set of states of the counts, and the steps from them. |
| `dead_ends` | The places from which a job can never leave the set. |
| `following` | What a step does to one job, and which jobs it lets in. |
| `lumping` | What a job need not know of the state, in each place. |
| `chain` | The matrices of the tagged chain. |
| `polynomials` | A function of a sojourn as polynomials between thresholds. |
| `kinds` | Entering jobs, sorted by what the functions read of the state and the time. |
| `stepping` | Uniformisation, within a limit on work. |
| `laws` | The law of the counts: in the long run, or through time. |
| `steady`, `varying` | The sums, under rules that are constant or that change in steps. |
| `method` | Grows the set until little is lost, and reports the error. |
"""
