# LOTUS: Llama-3.2-1B-Instruct on GSM8K-Aug, with the released code's settings. It has not been run here at this size.
# It goes on from a model that writes its chains, which this trains:
#     latent-cot train examples/recipes/lotus/llama3.2_1b_gsm8k_aug.yaml --method cot_sft --model_name_or_path meta-llama/Llama-3.2-1B-Instruct \
#         --output_dir runs/cot_sft_llama3.2_1b
# A value marked * is our own choice.
method: lotus
model_name_or_path: runs/cot_sft_llama3.2_1b
dataset_name: gsm8k-aug
output_dir: runs/lotus_llama3.2_1b_gsm8k_aug

latents_per_step: 25
max_stage: 6
epochs_per_stage: 1
step_weight: 0.05

learning_rate: 1.0e-4
lr_scheduler_type: constant
warmup_steps: 0
weight_decay: 0.01
max_grad_norm: 1
effective_batch_size: 128
per_device_train_batch_size: 8  # *
num_train_epochs: 30  # The paper's. The released file has 100.
bf16: true
activation_checkpointing: true  # *

eval_strategy: epoch
save_strategy: epoch
load_best_model_at_end: true
save_total_limit: 2
