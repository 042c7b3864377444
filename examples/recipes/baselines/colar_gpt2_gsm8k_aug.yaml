# CoLaR-2: GPT-2 on GSM8K-Aug.
# A value marked * is not stated by the paper, and is the official repository's unless a comment says otherwise.
method: colar
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug
output_dir: runs/colar_gpt2_gsm8k_aug

learning_rate: 1.0e-4
effective_batch_size: 256
per_device_train_batch_size: 32
num_train_epochs: 50
compression_rate: 2
training_rates: [1, 2, 3, 4, 5]  # *
embedding_scale: 0.12  # *
lora_target_modules: [c_attn]  # *

lr_scheduler_type: constant_with_warmup  # * constant, after the paper's warm-up
warmup_steps: 0.03
weight_decay: 0.1
max_grad_norm: 2.0  # * PMPS's; the official value is not known
bf16: true  # *
use_peft: true
lora_r: 128
lora_alpha: 32
lora_dropout: 0.0  # *
save_total_limit: 2
