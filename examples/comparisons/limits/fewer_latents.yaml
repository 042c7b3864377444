# How many steps one latent can hold: the wordy maze's five written steps, in fewer than five latents.
#     latent-cot compare examples/comparisons/limits/fewer_latents.yaml --output_dir runs/fewer-latents
dataset_name: wordy-maze
max_steps: 1500
eval_steps: 100
stop_when_solved: true
seeds: [0]
variants:
  3-latents: {num_latents: 3, readout_weight: 1}
  2-latents: {num_latents: 2, readout_weight: 1}
  1-latent: {num_latents: 1, readout_weight: 1}
