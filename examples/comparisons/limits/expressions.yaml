# Arithmetic expressions modulo 11, with four operators.
#     latent-cot compare examples/comparisons/limits/expressions.yaml --output_dir runs/expressions
dataset_name: expressions-4
max_steps: 8000
eval_steps: 500
max_new_tokens: 64
stop_when_solved: true
seeds: [0, 1, 2]
variants:
  cot_sft:
  pmps+readout: {num_latents: 6, readout_weight: 1}
  # Latents for the two longest steps, and the other two written.
  lotus:
    latents_per_step: 12
    max_stage: 2
    num_iterations: 3
    steps_per_stage: 2000
    lr_scheduler_type: warmup_stable_decay
    lr_scheduler_kwargs: {num_decay_steps: 2000}
