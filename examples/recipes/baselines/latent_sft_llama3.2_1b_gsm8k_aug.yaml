# Latent-SFT: Llama-3.2-1B-Instruct on GSM8K-Aug.
# A value marked * is not stated by the paper, and is the official repository's unless a comment says otherwise.
method: latent_sft
model_name_or_path: meta-llama/Llama-3.2-1B-Instruct
dataset_name: gsm8k-aug
output_dir: runs/latent_sft_llama3.2_1b_gsm8k_aug

learning_rate: 3.0e-4
effective_batch_size: 512
per_device_train_batch_size: 64
num_train_epochs: 50
compression_rate: 2  # *
mixture_top_k: 10  # *
stage1_length: 0.2  # *
stage1_learning_rate: 1.0e-4  # *
gumbel_scale: 1.0
gumbel_temperature: 1.0
use_chat_template: true  # *

lr_scheduler_type: linear  # * the official scripts ask for cosine, and their DeepSpeed file overrides that
warmup_steps: 0.03
weight_decay: 0.1
max_grad_norm: 2.0  # * PMPS's; the official value is not known
bf16: true  # *
use_peft: true
lora_r: 128
lora_alpha: 256  # *
lora_dropout: 0.1  # *
save_total_limit: 2
