# LOTUS on the expressions. As in its paper, it starts from a model that writes the chain.
#     latent-cot compare examples/comparisons/limits/expressions.yaml --methods cot_sft --output_dir runs/expressions
#     latent-cot compare examples/comparisons/limits/expressions_lotus.yaml --output_dir runs/expressions-lotus
model_name_or_path: runs/expressions/runs/cot_sft/trial-1-seed-0
dataset_name: expressions-4
max_steps: 4000
per_device_train_batch_size: 64
per_device_eval_batch_size: 250
learning_rate: 0.002
lr_scheduler_type: warmup_stable_decay
lr_scheduler_kwargs: {num_decay_steps: 1500}
warmup_steps: 60
adam_beta2: 0.98
weight_decay: 0.1
max_grad_norm: 2
logging_steps: 250
eval_steps: 250
save_total_limit: 1
max_new_tokens: 64
use_one_gpu: true
seeds: [0, 1, 2]
variants:
  # Latents for the two longest steps, and the other two written.
  lotus: {latents_per_step: 12, max_stage: 2, num_iterations: 3, first_stage: 1, steps_per_stage: 1200, step_weight: 1}
