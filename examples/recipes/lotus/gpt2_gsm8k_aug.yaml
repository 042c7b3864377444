# LOTUS: GPT-2 on GSM8K-Aug, with the released code's settings. It has not been run here at this size.
# It goes on from a model that writes its chains, which this trains:
#     latent-cot train examples/recipes/lotus/gpt2_gsm8k_aug.yaml --method cot_sft --model_name_or_path openai-community/gpt2 \
#         --output_dir runs/cot_sft_gpt2
# A value marked * is our own choice.
method: lotus
model_name_or_path: runs/cot_sft_gpt2
dataset_name: gsm8k-aug
output_dir: runs/lotus_gpt2_gsm8k_aug

latents_per_step: 13
max_stage: 6
epochs_per_stage: 1
step_weight: 0.05

learning_rate: 1.0e-4
lr_scheduler_type: constant
warmup_steps: 0
weight_decay: 0.01
max_grad_norm: 1
effective_batch_size: 128
per_device_train_batch_size: 16  # *
num_train_epochs: 30
bf16: false
activation_checkpointing: false  # *

eval_strategy: epoch
save_strategy: epoch
load_best_model_at_end: true
save_total_limit: 2
