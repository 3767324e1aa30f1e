"""What the rules and the pilot runs say about a model: drift, modes, rare moves, ranges. Worked out once, and shared.

Methods and checks ask `model_structure.ModelStructure`, which computes each fact when it is first needed.

- Pilot runs: `pilot` for the long run, `renewals` for a model with clocks, and `survey` to a deadline.
  `scouting` finds reachable states that no pilot run would get to; `walls` and `timetabled` keep it from others.
- The drift: `moves` defines it from the rules, and `motion` measures it along trial paths. `drift` follows it to a mode
  or to infinity, `explosion` follows it through time, and `tails` reads the tails of the stationary law from it.
  `escape` tells whether paths that leave a set ever come back. `stability` keeps the proofs that they do.
- Modes: `landscape` searches for them, with `rays` for its starts and `separation` to tell places apart.
- Rewards: `reward_parts` lists what can switch a reward, and `switches` finds how much that can change it.
  `rises` finds where one grows steeply without a switch. `rare_events` picks the rare parts that matter, and
  `levels` measures how near a state is to one.
"""
