# Sequential and parallel PMPS with the read-out, by their number of passes, where each step needs the one before it.
#     latent-cot compare examples/comparisons/passes/maze.yaml --output_dir runs/passes-maze
dataset_name: maze
max_steps: 600
eval_steps: 100
stop_when_solved: true
seeds: [0, 1, 2]
readout_weight: 1
variants:
  parallel-2: {num_latents: 5, num_iterations: 2}
  parallel-4: {num_latents: 5, num_iterations: 4}
  sequential-3: {num_latents: 3}
  sequential-5: {num_latents: 5}
