# CoLaR's reinforcement stage, from the export of colar_gpt2_gsm8k_aug.yaml. Train that with --latent_loss nll.
# A value marked * is ours. The others are those of the official repository.
method: colar_grpo
model_name_or_path: runs/colar_gpt2_gsm8k_aug
dataset_name: gsm8k-aug
output_dir: runs/colar_grpo_gpt2_gsm8k_aug

learning_rate: 1.0e-6
effective_batch_size: 8  # * questions; the official step takes eight rollouts, each of any question
per_device_train_batch_size: 8  # *
max_steps: 5000  # *
num_generations: 8
steps_per_generation: 4  # * the official code draws for 512 questions at a time
num_latents: 64
max_completion_length: 16
epsilon: 0.2

lr_scheduler_type: constant
weight_decay: 0.01
max_grad_norm: 1.0
bf16: true  # *
use_peft: true
lora_r: 128
lora_alpha: 32
lora_dropout: 0.0
lora_target_modules: [c_attn]
save_total_limit: 2
