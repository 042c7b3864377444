# Sequential and parallel PMPS with the read-out, by their number of passes, on two walks that are independent.
#     latent-cot compare examples/comparisons/passes/two_mazes.yaml --output_dir runs/passes-two-mazes
dataset_name: two-mazes
max_steps: 800
eval_steps: 100
stop_when_solved: true
seeds: [0, 1, 2]
readout_weight: 1
variants:
  parallel-2: {num_latents: 7, num_iterations: 2}
  parallel-3: {num_latents: 7, num_iterations: 3}
  sequential-3: {num_latents: 3}
  sequential-7: {num_latents: 7}
