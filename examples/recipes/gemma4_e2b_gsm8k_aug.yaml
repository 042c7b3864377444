# PMPS: the text model of Gemma 4 E2B on GSM8K-Aug. It has been run only on a small random model of this family.
# The paper has no such backbone. These are its settings for Llama-3.2-3B, and a value marked * is not stated there.
method: pmps
model_name_or_path: google/gemma-4-E2B-it
dataset_name: gsm8k-aug
output_dir: runs/gemma4_e2b_gsm8k_aug

learning_rate: 3.0e-4
effective_batch_size: 512
per_device_train_batch_size: 32  # *
num_train_epochs: 8
num_latents: 8
num_prototypes: 32
alpha_max: 6
prototype_weight: 0.3
distill_weight: 20
activation_checkpointing: true  # *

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
