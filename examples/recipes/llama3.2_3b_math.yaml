# PMPS: Llama-3.2-3B-Instruct on MATH.
# A value marked * is not stated by the paper.
method: pmps
model_name_or_path: meta-llama/Llama-3.2-3B-Instruct
dataset_name: math
output_dir: runs/llama3.2_3b_math

learning_rate: 9.0e-4
effective_batch_size: 256
per_device_train_batch_size: 32
num_train_epochs: 100
num_latents: 8
num_prototypes: 32
alpha_max: 6  # *
prototype_weight: 0.3
distill_weight: 20  # *
projector_hidden_size: 3072
drop_last_step: false
max_length: 2048  # *
activation_checkpointing: true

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
