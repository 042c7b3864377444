# The polynomial modulo 41, over four inputs.
#     latent-cot compare examples/comparisons/limits/modulo_41.yaml --output_dir runs/modulo-41
dataset_name: polynomial-41-4
max_steps: 4000
eval_steps: 250
max_new_tokens: 16
stop_when_solved: true
seeds: [0, 1, 2]
variants:
  cot_sft:
  pmps+readout: {num_latents: 2, readout_weight: 1}
  lotus:
    latents_per_step: 1
    max_stage: 3
    steps_per_stage: 750
    lr_scheduler_type: warmup_stable_decay
    lr_scheduler_kwargs: {num_decay_steps: 1000}
