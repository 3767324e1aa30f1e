"""Steers the methods: rounds of simulation are planned, run and assessed until the answers will do.

`controller` decides, and `rounds` carries its decisions out through `sampling`, `assessment` and `refinement`.
`planning` and `allocation` say how long the next sample must be, and how to share it out. `race` has the rounds
of rival methods take turns, each as an `entrant`.
"""
