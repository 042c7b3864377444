method: colar
model_name_or_path: backbone
dataset_name: train.jsonl
output_dir: colar/run
use_peft: true
lora_r: 2
projector_hidden_size: 8
training_rates:
- 1
- 2
num_latents: 3
max_steps: 4
save_steps: 2
per_device_train_batch_size: 3
learning_rate: 0.01
disable_tqdm: true
