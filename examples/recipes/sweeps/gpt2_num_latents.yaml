# The number of latents, against CODI: GPT-2 on GSM8K-Aug. K is 4 N.
# A value marked * is not stated by the paper.
#     latent-cot compare examples/recipes/sweeps/gpt2_num_latents.yaml --output_dir runs/gpt2_num_latents
method: pmps
model_name_or_path: openai-community/gpt2
dataset_name: gsm8k-aug

learning_rate: 3.0e-3
effective_batch_size: 256
per_device_train_batch_size: 32
num_train_epochs: 40  # *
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
  pmps-2: {method: pmps, num_latents: 2}
  codi-2: {method: codi, num_latents: 2}
  pmps-3: {method: pmps, num_latents: 3}  # *
  codi-3: {method: codi, num_latents: 3}  # *
  pmps-4: {method: pmps, num_latents: 4}  # *
  codi-4: {method: codi, num_latents: 4}  # *
  pmps-5: {method: pmps, num_latents: 5}  # *
  codi-5: {method: codi, num_latents: 5}  # *
  pmps-6: {method: pmps, num_latents: 6}
  codi-6: {method: codi, num_latents: 6}
  pmps-7: {method: pmps, num_latents: 7}
  codi-7: {method: codi, num_latents: 7}
  pmps-8: {method: pmps, num_latents: 8}
  codi-8: {method: codi, num_latents: 8}
