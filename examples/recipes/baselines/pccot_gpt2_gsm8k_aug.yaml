# PCCoT: GPT-2 on GSM8K-Aug, with the settings of its official repository. For Llama 1B: 8e-4 and 10 epochs.
# A value marked * is ours, where that repository's is not known.
method: pccot
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug
output_dir: runs/pccot_gpt2_gsm8k_aug

learning_rate: 3.0e-3
effective_batch_size: 128
per_device_train_batch_size: 64  # *
num_train_epochs: 40
num_latents: 24
num_iterations: 3
distill_weight: 1

lr_scheduler_type: cosine
warmup_steps: 0.03
weight_decay: 0.01
max_grad_norm: 1.0  # * transformers' default
bf16: true  # *
use_peft: true
lora_r: 128
lora_alpha: 32
lora_dropout: 0.1
save_total_limit: 2

# Validation questions, held out of the training data, pick the checkpoint.
eval_strategy: epoch  # *
save_strategy: epoch  # *
load_best_model_at_end: true
