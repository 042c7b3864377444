# Six latents for s ← s·x + 1 modulo 11, over eight inputs.
#     latent-cot compare examples/comparisons/polynomial.yaml --output_dir runs/polynomial
# Each variant tries two values of its own main setting on the first seed, and validation questions choose.
dataset_name: polynomial
max_steps: 1500
eval_steps: 100
max_new_tokens: 24
stop_when_solved: true
seeds: [0, 1, 2]
variants:
  pmps+readout:
    num_latents: 6
    readout_weight: 1
    sweep: &weights [{alpha_max: 2, prototype_weight: 0.5}, {alpha_max: 50, prototype_weight: 1}]
  codi+readout:
    method: codi
    num_latents: 6
    readout_weight: 1
    sweep: &distill [{distill_weight: 1}, {distill_weight: 20}]
  pmps: {num_latents: 6, sweep: *weights}
  codi: {num_latents: 6, sweep: *distill}
  sim_cot:
    num_latents: 6
    sweep: [{step_weight: 1}, {step_weight: 0.3}]
  pccot:
    num_latents: 6
    sweep: [{num_iterations: 3}, {num_iterations: 6}]
  mux:
    num_latents: 6
    sweep: [{mux_weight: 1}, {mux_weight: 0.3}]
  colar:
    sweep: [{compression_rate: 1, training_rates: [1]}, {compression_rate: 2, training_rates: [2]}]
  cot_sft:
    sweep: &rates [{learning_rate: 0.002}, {learning_rate: 0.005}]
  no_cot: {sweep: *rates}
