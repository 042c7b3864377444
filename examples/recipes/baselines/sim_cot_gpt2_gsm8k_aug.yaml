# SIM-CoT: GPT-2 on GSM8K-Aug.
# A value marked * is not stated by the paper, and is the official repository's.
# On more than two devices the micro-batch shrinks, and the distillation loss is scaled by each micro-batch.
method: sim_cot
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug
output_dir: runs/sim_cot_gpt2_gsm8k_aug

learning_rate: 3.0e-3
effective_batch_size: 128  # *
per_device_train_batch_size: 64  # *
num_train_epochs: 40  # *
num_latents: 6  # *
distill_weight: 1
step_weight: 1  # *

lr_scheduler_type: cosine  # *
warmup_steps: 0.03
weight_decay: 0.1
max_grad_norm: 2.0  # *
bf16: true  # *
use_peft: true
lora_r: 128
lora_alpha: 32
lora_dropout: 0.1  # *
collapse_spaces: true  # *
seed: 11  # *
save_total_limit: 2
