# The 12-door maze, with the demo's backbone and its number of steps.
#     latent-cot compare examples/comparisons/maze12.yaml --output_dir runs/maze12
# Each method has the demo's settings, with one latent for each door but the last. Nothing is tuned here.
dataset_name: maze-12
seeds: [0]
variants:
  # The prior falls with the squared distance between latents, so 50 at N=5 is about 300 at N=11.
  pmps: {num_latents: 11, alpha_max: 300, prototype_weight: 1}
  codi: {num_latents: 11}
  coconut: {max_stage: 11}
  sim_cot: {num_latents: 11}
