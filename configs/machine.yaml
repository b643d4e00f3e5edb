# A machine wears out: run it, or pay to repair it. Any finite MDP can be given like this.

model:
  name: table
  beta: 0.9
  file: machine.csv         # state, action, next_state, probability, reward; relative to this file
