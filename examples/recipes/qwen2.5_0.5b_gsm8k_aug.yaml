# PMPS: Qwen2.5-0.5B-Instruct on GSM8K-Aug.
# A value marked * is not stated by the paper.
method: pmps
model_name_or_path: Qwen/Qwen2.5-0.5B-Instruct
dataset_name: gsm8k-aug
output_dir: runs/qwen2.5_0.5b_gsm8k_aug

learning_rate: 8.0e-4
effective_batch_size: 256
per_device_train_batch_size: 32
num_train_epochs: 10  # *
num_latents: 6
num_prototypes: 24
alpha_max: 2
prototype_weight: 0.5
distill_weight: 1

lr_scheduler_type: cosine  # *
warmup_steps: 0.03
weight_decay: 0.1
max_grad_norm: 2.0  # *
bf16: true  # *
use_peft: true
lora_r: 128
lora_alpha: 32
lora_dropout: 0.1  # *
save_total_limit: 2
