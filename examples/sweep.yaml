# A W&B sweep: `wandb sweep examples/sweep.yaml`, then the `wandb agent` command that it prints.
program: torch-mnlb
command:
  - ${env}
  - ${program}
  - env=fixed_catalogue
  - agent=thompson
  - ${args}
method: grid
metric:
  name: regret_mean
  goal: minimize
parameters:
  agent.radius:
    values: [0.25, 0.5, 1.0]
  agent.intercept:
    values: [false, true]
