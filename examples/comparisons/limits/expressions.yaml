# Arithmetic expressions modulo 11, with four operators.
#     latent-cot compare examples/comparisons/limits/expressions.yaml --output_dir runs/expressions
dataset_name: expressions-4
max_steps: 8000
eval_steps: 500
max_new_tokens: 64
stop_when_solved: true
seeds: [0]
variants:
  cot_sft:
  pmps+readout: {num_latents: 6, readout_weight: 1}
