# Five latents for a chain of 25 tokens: the 6-door maze, with steps such as `< 3 red = 5`.
#     latent-cot compare examples/comparisons/wordy_maze.yaml --output_dir runs/wordy-maze
# Each variant tries two values of its own main setting on the first seed, and validation questions choose.
dataset_name: wordy-maze
max_steps: 1200
eval_steps: 100
max_new_tokens: 48
stop_when_solved: true
seeds: [0, 1, 2]
variants:
  pmps+readout:
    readout_weight: 1
    sweep: &weights [{alpha_max: 2, prototype_weight: 0.5}, {alpha_max: 50, prototype_weight: 1}]
  codi+readout:
    method: codi
    readout_weight: 1
    sweep: &distill [{distill_weight: 1}, {distill_weight: 20}]
  pmps: {sweep: *weights}
  codi: {sweep: *distill}
  sim_cot:
    sweep: [{step_weight: 1}, {step_weight: 0.3}]
  pccot:
    sweep: [{num_iterations: 3}, {num_iterations: 5}]
  mux:
    sweep: [{mux_weight: 1}, {mux_weight: 0.3}]
  colar:
    num_latents: 20
    sweep: [{compression_rate: 5, training_rates: [5]}, {compression_rate: 2, training_rates: [2]}]
  cot_sft:
    sweep: &rates [{learning_rate: 0.002}, {learning_rate: 0.005}]
  no_cot: {sweep: *rates}
