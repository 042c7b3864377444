# Two to six prototypes for each latent: GPT-2 on GSM8K-Aug.
# A value marked * is not stated by the paper.
#     latent-cot compare examples/recipes/sweeps/gpt2_num_prototypes.yaml --output_dir runs/gpt2_num_prototypes
method: pmps
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug

learning_rate: 3.0e-3
effective_batch_size: 256
per_device_train_batch_size: 32
num_train_epochs: 40  # *
num_latents: 6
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

seeds: [0]  # *
variants:
  ratio-2: {num_prototypes: 12}
  ratio-3: {num_prototypes: 18}
  ratio-4: {num_prototypes: 24}
  ratio-5: {num_prototypes: 30}
  ratio-6: {num_prototypes: 36}
