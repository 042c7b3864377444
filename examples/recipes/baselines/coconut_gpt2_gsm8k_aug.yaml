# Coconut: GPT-2 on GSM8K-Aug.
# A value marked * is not stated by the paper, and is the official repository's unless a comment says otherwise.
method: coconut
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug
output_dir: runs/coconut_gpt2_gsm8k_aug

learning_rate: 1.0e-4
effective_batch_size: 128
per_device_train_batch_size: 16
num_train_epochs: 20
latents_per_step: 2
max_stage: 5
epochs_per_stage: 3  # *
reset_optimizer: epoch  # *

lr_scheduler_type: constant_with_warmup  # * constant, after the paper's warm-up
warmup_steps: 0.03
weight_decay: 0.1
max_grad_norm: 0  # *
bf16: false  # *
save_total_limit: 2
