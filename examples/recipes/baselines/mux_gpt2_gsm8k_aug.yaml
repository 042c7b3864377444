# MUX: GPT-2 on GSM8K-Aug. It is CODI's recipe, with one more term.
# A value marked * is not stated by PMPS's paper, and is that of CODI's official repository.
method: mux
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug
output_dir: runs/mux_gpt2_gsm8k_aug

learning_rate: 3.0e-3
effective_batch_size: 128  # *
per_device_train_batch_size: 64  # *
num_train_epochs: 40  # *
num_latents: 6  # *
distill_weight: 1
mux_weight: 1
position_decay: 0.9  # MUX's general weighting; its own GPT-2 recipe has another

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
