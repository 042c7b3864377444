# All eight methods and the four ablations of PMPS on the 6-door maze, with the demo's backbone and settings.
#     latent-cot compare examples/comparisons/maze.yaml --output_dir runs/maze
# Each variant tries two values of its own main setting on the first seed, and validation questions choose.
max_steps: 1000
seeds: [0, 1, 2]
variants:
  pmps:
    sweep: &weights [{alpha_max: 2, prototype_weight: 0.5}, {alpha_max: 50, prototype_weight: 1}]
  codi:
    sweep: [{distill_weight: 1}, {distill_weight: 20}]
  sim_cot:
    sweep: [{step_weight: 1}, {step_weight: 0.3}]
  coconut:
    sweep: [{latents_per_step: 1}, {latents_per_step: 2}]
  colar:
    sweep: [{compression_rate: 1, training_rates: [1]}, {compression_rate: 2, training_rates: [1, 2]}]
  latent_sft:
    sweep: [{compression_rate: 1}, {compression_rate: 2}]
  cot_sft:
    sweep: &rates [{learning_rate: 0.002}, {learning_rate: 0.005}]
  no_cot:
    sweep: *rates
  pmps-no-l2c: {use_l2c: false, sweep: *weights}
  pmps-no-c2l: {use_c2l: false, sweep: *weights}
  pmps-no-psa: {use_psa: false, sweep: [{prototype_weight: 0.5}, {prototype_weight: 1}]}
  pmps-no-prototypes: {use_prototypes: false, sweep: *weights}
