# How many steps one latent can hold: the wordy maze's five written steps, in fewer than five latents.
#     latent-cot compare examples/comparisons/limits/fewer_latents.yaml --output_dir runs/fewer-latents
dataset_name: wordy-maze
max_steps: 1500
eval_steps: 100
stop_when_solved: true
seeds: [0, 1, 2]
variants:
  3-latents: {num_latents: 3, readout_weight: 1}
  2-latents: {num_latents: 2, readout_weight: 1}
  1-latent: {num_latents: 1, readout_weight: 1}
  # As many passes as three latents take, with a block for each step.
  lotus:
    latents_per_step: 5
    max_stage: 6
    num_iterations: 3
    steps_per_stage: 150
    lr_scheduler_type: warmup_stable_decay
    lr_scheduler_kwargs: {num_decay_steps: 300}
