# PMPS without L_l2c: GPT-2 on GSM8K-Aug.
# A value marked * is not stated by the paper.
method: pmps
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug
output_dir: runs/gpt2_no_l2c

learning_rate: 3.0e-3
effective_batch_size: 256
per_device_train_batch_size: 32
num_train_epochs: 40  # *
num_latents: 6
num_prototypes: 24
alpha_max: 2
prototype_weight: 0.5
distill_weight: 1
use_l2c: false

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
