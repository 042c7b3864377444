# Sequential and parallel PMPS with the read-out, by their number of passes, where the steps of a round are independent.
#     latent-cot compare examples/comparisons/passes/knockout.yaml --output_dir runs/passes-knockout
dataset_name: knockout
max_steps: 1200
eval_steps: 100
stop_when_solved: true
seeds: [0, 1, 2]
readout_weight: 1
variants:
  parallel-1: {num_latents: 6, num_iterations: 1}
  parallel-2: {num_latents: 6, num_iterations: 2}
  parallel-3: {num_latents: 6, num_iterations: 3}
  sequential-1: {num_latents: 1}
  sequential-2: {num_latents: 2}
  sequential-3: {num_latents: 3}
  sequential-6: {num_latents: 6}
