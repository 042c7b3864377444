# The recipe of docs/guide.md. Every key is also a flag of `latent-cot train`.
method: pmps
model_name_or_path: openai-community/gpt2
dataset_name: train.jsonl
output_dir: runs/guide

num_latents: 6
use_peft: true
learning_rate: 8.0e-4
num_train_epochs: 10
per_device_train_batch_size: 32

# A twentieth of the questions is held out, and answered after each epoch.
eval_strategy: epoch
save_strategy: epoch
save_total_limit: 2
