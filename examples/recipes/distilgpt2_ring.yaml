# PMPS with a read-out: DistilGPT2 on the ring task. `latent-cot demo --pretrained` runs the same settings.
# None of them is the paper's. They are a start for any short run from pretrained weights.
method: pmps
model_name_or_path: distilbert/distilgpt2
dataset_name: ring
max_train_samples: 8000
validation_size: 48
output_dir: runs/distilgpt2_ring

# The chain has three steps, and the last is dropped: one latent for each of the others.
num_latents: 2
# A latent starts with the spread of DistilGPT2's embeddings.
projector_gain: 0.13
# Each step is read from the state that makes its latent, and from the latent as it is fed back.
# So the step enters the model as a written one would, where the answer can use it.
readout_weight: 1
shift_readout: true
input_readout_weight: 1

use_peft: true
lora_r: 32
lora_alpha: 32
# No question is seen twice, so there is nothing for dropout to prevent.
lora_dropout: 0.0
disable_dropout: true

max_steps: 300
per_device_train_batch_size: 8
learning_rate: 1.0e-3
# The latents come into use late and suddenly, so the rate stays high until near the end.
lr_scheduler_type: warmup_stable_decay
lr_scheduler_kwargs: {num_decay_steps: 40}
warmup_steps: 10
adam_beta2: 0.98

max_new_tokens: 16
logging_steps: 20
eval_strategy: steps
eval_steps: 100
save_steps: 100
save_total_limit: 1
use_one_gpu: true
