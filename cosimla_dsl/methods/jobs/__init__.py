"""Simulation that follows single jobs: for sums over sojourns, and for clocks that copies cannot stand for.

An event loop keeps the jobs of each place in their order, each with its clocks and with what it saw when its sojourn
began. When a sojourn ends, its functions f are added to the path's sums. Memory follows the jobs that are present.

In the long run, sojourns end as fast as they begin. So the sum of f over those that end in a stretch of a settled path,
divided by its length, estimates the rate of f without bias, and batch means give the interval. Up to a deadline, each
of many independent paths goes on until the last sojourn that counts has ended.

| files | job |
|---|---|
| `source`, `terms`, `tables` | The model that the loop runs, its functions of a sojourn, and both as arrays. |
| `records`, `timers`, `places`, `kernel` | The event loop. |
| `paths` | A path's memory, and the task that moves it on. |
| `method`, `long_run`, `deadline` | The two methods, and what they share. |
"""
